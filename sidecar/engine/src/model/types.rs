//! Postgres types, and the GraphQL scalars that stand for them.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::{EnumTable, JSON_SCALAR, Name, catalog, names, naming};

const BUILT_IN: &str = "pg_catalog";

/// A type without its modifier, and never a domain: an explicit cast to either could cut a value short.
#[derive(Clone, Debug)]
pub(crate) struct PgType {
    pub schema: String,
    pub name: String,
    pub scalar: Name,
    pub kind: TypeKind,
    /// `None` for a type that the engine names itself, such as that of a count.
    pub listed: Option<Arc<catalog::Type>>,
}

impl PartialEq for PgType {
    fn eq(&self, other: &Self) -> bool {
        (&self.schema, &self.name, &self.scalar, &self.kind)
            == (&other.schema, &other.name, &other.scalar, &other.kind)
    }
}

impl Eq for PgType {}

impl Hash for PgType {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TypeKind {
    Integer {
        bits: u32,
    },
    Real,
    /// `numeric`, `float8` and `money`.
    Decimal,
    Boolean,
    Text,
    Uuid,
    Json,
    Jsonb,
    Geometry,
    Geography,
    Raster,
    Ltree,
    Array(Arc<PgType>),
    /// A column whose foreign key leads to an enum table.
    Enum(Arc<EnumTable>),
    Other,
}

impl PgType {
    pub fn built_in(name: &str) -> Arc<Self> {
        Self::base(BUILT_IN, name)
    }

    /// Text that the schema shows as GraphQL's `ID`.
    pub fn id() -> Arc<Self> {
        Self::renamed(BUILT_IN, "text", "ID".into(), TypeKind::Text)
    }

    /// What collections take and return.
    pub fn collection_json() -> Arc<Self> {
        Self::renamed(BUILT_IN, "jsonb", JSON_SCALAR.into(), TypeKind::Jsonb)
    }

    /// Another type of the same extension.
    pub fn sibling(&self, name: &str) -> Arc<Self> {
        Self::base(&self.schema, name)
    }

    fn base(schema: &str, name: &str) -> Arc<Self> {
        let (scalar, kind) = match name {
            "int2" => ("smallint", TypeKind::Integer { bits: 16 }),
            "int4" => ("Int", TypeKind::Integer { bits: 32 }),
            "int8" => ("bigint", TypeKind::Integer { bits: 64 }),
            "float4" => ("Float", TypeKind::Real),
            "float8" | "numeric" | "money" => (name, TypeKind::Decimal),
            "bool" => ("Boolean", TypeKind::Boolean),
            "text" | "varchar" => ("String", TypeKind::Text),
            "bpchar" | "citext" | "name" => (name, TypeKind::Text),
            "uuid" => (name, TypeKind::Uuid),
            "json" => (name, TypeKind::Json),
            "jsonb" => (name, TypeKind::Jsonb),
            "geometry" => (name, TypeKind::Geometry),
            "geography" => (name, TypeKind::Geography),
            "raster" => (name, TypeKind::Raster),
            "ltree" => (name, TypeKind::Ltree),
            _ => return Self::plain(schema, name, false),
        };
        Self::renamed(schema, name, scalar.into(), kind)
    }

    /// A type that is only ever written and read as text.
    fn plain(schema: &str, name: &str, is_row: bool) -> Arc<Self> {
        let mut scalar = naming::sanitize(name);
        if is_row || names::FIXED_TYPES.contains(&scalar.as_str()) {
            scalar.push_str("_scalar");
        }
        Self::renamed(schema, name, scalar.into(), TypeKind::Other)
    }

    fn renamed(schema: &str, name: &str, scalar: Name, kind: TypeKind) -> Arc<Self> {
        Arc::new(Self { schema: schema.to_owned(), name: name.to_owned(), scalar, kind, listed: None })
    }

    pub fn shown_as(&self, other: &Self) -> Arc<Self> {
        Arc::new(Self { scalar: other.scalar.clone(), ..self.clone() })
    }

    pub fn restricted_to(&self, values: &Arc<EnumTable>) -> Arc<Self> {
        Arc::new(Self { scalar: values.name.clone(), kind: TypeKind::Enum(values.clone()), ..self.clone() })
    }

    /// The type as the database has it, whatever enum table restricts it.
    pub fn unrestricted(self: &Arc<Self>) -> Arc<Self> {
        match self.kind {
            TypeKind::Enum(_) => Arc::new(Self {
                listed: self.listed.clone(),
                ..Arc::unwrap_or_clone(self.sibling(&self.name))
            }),
            _ => self.clone(),
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self.kind, TypeKind::Integer { .. } | TypeKind::Real | TypeKind::Decimal)
    }

    /// Whether a JavaScript number may be too short for it.
    pub fn is_long_number(&self) -> bool {
        matches!(self.kind, TypeKind::Integer { bits: 64 } | TypeKind::Decimal)
    }

    pub fn is_money(&self) -> bool {
        self.kind == TypeKind::Decimal && self.name == "money"
    }

    pub fn is_json(&self) -> bool {
        matches!(self.kind, TypeKind::Json | TypeKind::Jsonb)
    }

    pub fn is_spatial(&self) -> bool {
        matches!(self.kind, TypeKind::Geometry | TypeKind::Geography)
    }

    /// Whether `min` and `max` are offered for it.
    pub fn has_extremes(&self) -> bool {
        match &self.kind {
            TypeKind::Array(element) => element.listed.as_ref().is_some_and(|listed| listed.sortable),
            TypeKind::Other => self.listed.as_ref().is_some_and(|listed| listed.extremes.is_some()),
            TypeKind::Text | TypeKind::Uuid => true,
            _ => self.is_number(),
        }
    }

    /// The schema that must qualify this operator on the type. Without it, an extension that is off the
    /// search path is passed over in silence: citext is then compared as text.
    pub fn operator_schema(&self, symbol: &str) -> Option<&str> {
        let has_own = match &self.listed {
            Some(listed) => listed.operators.iter().any(|own| own == symbol),
            None => self.is_spatial(),
        };
        has_own.then_some(&self.schema)
    }
}

/// The catalog's types by their ids.
pub(super) struct Types<'a> {
    listed: HashMap<u32, &'a catalog::Type>,
    resolved: HashMap<u32, Arc<PgType>>,
}

impl<'a> Types<'a> {
    pub fn new(types: &'a [catalog::Type]) -> Self {
        Self { listed: types.iter().map(|ty| (ty.oid, ty)).collect(), resolved: HashMap::new() }
    }

    pub fn listed(&self, oid: u32) -> Option<&'a catalog::Type> {
        self.listed.get(&oid).copied()
    }

    pub fn resolve(&mut self, oid: u32) -> Arc<PgType> {
        if let Some(known) = self.resolved.get(&oid) {
            return known.clone();
        }
        let mut resolved = match self.listed(oid) {
            None => PgType::built_in("text"),
            Some(ty) if ty.base != 0 => self.resolve(ty.base),
            Some(ty) if ty.element != 0 => {
                let element = self.resolve(ty.element);
                PgType::renamed(&ty.schema, &ty.name, element.scalar.clone(), TypeKind::Array(element))
            }
            Some(ty) if ty.kind == 'b' => PgType::base(&ty.schema, &ty.name),
            Some(ty) => PgType::plain(&ty.schema, &ty.name, ty.table != 0),
        };
        if let Some(listed) = self.listed(oid).filter(|ty| ty.base == 0) {
            Arc::make_mut(&mut resolved).listed = Some(Arc::new(listed.clone()));
        }
        self.resolved.insert(oid, resolved.clone());
        resolved
    }

    pub fn in_use(&self) -> impl Iterator<Item = &Arc<PgType>> {
        self.resolved.values()
    }
}
