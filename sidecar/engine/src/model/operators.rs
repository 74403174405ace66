//! The comparison operators, for a client's filters and for those of permissions alike.

use std::sync::Arc;

use crate::model::{PgType, TypeKind};

pub(crate) struct Operator {
    pub name: &'static str,
    applies: fn(&PgType) -> bool,
    pub operand: Operand,
    /// An SQL operator or, if it starts with `st_`, a PostGIS function.
    pub sql: &'static str,
}

#[derive(Clone, Copy)]
pub(crate) enum Operand {
    One(OperandType),
    List(OperandType),
    /// An input object, with the name of its type and the function's further arguments in order.
    Arguments(&'static str, &'static [Argument]),
    IsNull,
    Cast,
}

/// The type of an operand, given that of the column.
#[derive(Clone, Copy)]
pub(crate) enum OperandType {
    Same,
    /// A pattern: text, except that citext keeps its own rules.
    Pattern,
    BuiltIn(&'static str),
    Sibling(&'static str),
    /// Another type, which the schema shows as this built-in one.
    Shown(&'static OperandType, &'static str),
}

impl OperandType {
    pub fn resolve(self, column: &Arc<PgType>) -> Arc<PgType> {
        match self {
            Self::Same => column.clone(),
            Self::Pattern if column.name == "citext" => column.clone(),
            Self::Pattern => PgType::built_in("text").shown_as(column),
            Self::BuiltIn(name) => PgType::built_in(name),
            Self::Sibling(name) => column.sibling(name),
            Self::Shown(of, name) => of.resolve(column).shown_as(&PgType::built_in(name)),
        }
    }
}

pub(crate) struct Argument {
    pub name: &'static str,
    pub of: OperandType,
    pub required: bool,
}

const fn required(name: &'static str, of: OperandType) -> Argument {
    Argument { name, of, required: true }
}

const FROM: Argument = required("from", OperandType::Same);
const DISTANCE: Argument =
    required("distance", OperandType::Shown(&OperandType::BuiltIn("float8"), "float4"));
const SPHEROID: Argument =
    Argument { name: "use_spheroid", of: OperandType::BuiltIn("bool"), required: false };
const SHAPE: Argument = required("geommin", OperandType::Sibling("geometry"));
const BAND: Argument = required("nband", OperandType::BuiltIn("int4"));
const WITHIN: Operand = Operand::Arguments("st_d_within_input", &[FROM, DISTANCE]);
const WITHIN_GEOGRAPHY: Operand =
    Operand::Arguments("st_d_within_geography_input", &[FROM, DISTANCE, SPHEROID]);
const BAND_SHAPE: Operand = Operand::Arguments("st_intersects_nband_geom_input", &[BAND, SHAPE]);
const SHAPE_BAND: Operand =
    Operand::Arguments("st_intersects_geom_nband_input", &[SHAPE, Argument { required: false, ..BAND }]);
const SAME: Operand = Operand::One(OperandType::Same);
const PATTERN: Operand = Operand::One(OperandType::Pattern);
const JSON_PATH: Operand = Operand::One(OperandType::Shown(&OperandType::BuiltIn("jsonpath"), "text"));
const KEYS: Operand = Operand::List(OperandType::BuiltIn("text"));

type Applies = fn(&PgType) -> bool;
const ANY: Applies = |_| true;
const ORDERED: Applies = |ty| !matches!(ty.kind, TypeKind::Enum(_));
const TEXT: Applies = |ty| ty.kind == TypeKind::Text;
const JSONB: Applies = |ty| ty.kind == TypeKind::Jsonb;
const CONTAINER: Applies = |ty| matches!(ty.kind, TypeKind::Jsonb | TypeKind::Array(_));
const LTREE: Applies = |ty| ty.kind == TypeKind::Ltree;
const GEOMETRY: Applies = |ty| ty.kind == TypeKind::Geometry;
const GEOGRAPHY: Applies = |ty| ty.kind == TypeKind::Geography;
const RASTER: Applies = |ty| ty.kind == TypeKind::Raster;

const fn operator(name: &'static str, applies: Applies, operand: Operand, sql: &'static str) -> Operator {
    Operator { name, applies, operand, sql }
}

static OPERATORS: &[Operator] = &[
    operator("_eq", ANY, SAME, "="),
    operator("_neq", ANY, SAME, "<>"),
    operator("_in", ANY, Operand::List(OperandType::Same), "IN"),
    operator("_nin", ANY, Operand::List(OperandType::Same), "NOT IN"),
    operator("_is_null", ANY, Operand::IsNull, ""),
    operator("_gt", ORDERED, SAME, ">"),
    operator("_gte", ORDERED, SAME, ">="),
    operator("_lt", ORDERED, SAME, "<"),
    operator("_lte", ORDERED, SAME, "<="),
    operator("_cast", |ty| ty.is_spatial() || JSONB(ty), Operand::Cast, ""),
    operator("_like", TEXT, PATTERN, "LIKE"),
    operator("_nlike", TEXT, PATTERN, "NOT LIKE"),
    operator("_ilike", TEXT, PATTERN, "ILIKE"),
    operator("_nilike", TEXT, PATTERN, "NOT ILIKE"),
    operator("_similar", TEXT, PATTERN, "SIMILAR TO"),
    operator("_nsimilar", TEXT, PATTERN, "NOT SIMILAR TO"),
    operator("_regex", TEXT, PATTERN, "~"),
    operator("_nregex", TEXT, PATTERN, "!~"),
    operator("_iregex", TEXT, PATTERN, "~*"),
    operator("_niregex", TEXT, PATTERN, "!~*"),
    operator("_contains", CONTAINER, SAME, "@>"),
    operator("_contained_in", CONTAINER, SAME, "<@"),
    operator("_has_key", JSONB, Operand::One(OperandType::BuiltIn("text")), "?"),
    operator("_has_keys_any", JSONB, KEYS, "?|"),
    operator("_has_keys_all", JSONB, KEYS, "?&"),
    operator("_jsonb_path_exists", JSONB, JSON_PATH, "@?"),
    operator("_jsonb_path_match", JSONB, JSON_PATH, "@@"),
    operator("_ancestor", LTREE, SAME, "@>"),
    operator("_ancestor_any", LTREE, Operand::List(OperandType::Same), "@>"),
    operator("_descendant", LTREE, SAME, "<@"),
    operator("_descendant_any", LTREE, Operand::List(OperandType::Same), "<@"),
    operator("_matches", LTREE, Operand::One(OperandType::Sibling("lquery")), "~"),
    operator(
        "_matches_any",
        LTREE,
        Operand::List(OperandType::Shown(&OperandType::Sibling("lquery"), "text")),
        "?",
    ),
    operator("_matches_fulltext", LTREE, Operand::One(OperandType::Sibling("ltxtquery")), "@"),
    operator("_st_contains", GEOMETRY, SAME, "st_contains"),
    operator("_st_crosses", GEOMETRY, SAME, "st_crosses"),
    operator("_st_equals", GEOMETRY, SAME, "st_equals"),
    operator("_st_overlaps", GEOMETRY, SAME, "st_overlaps"),
    operator("_st_touches", GEOMETRY, SAME, "st_touches"),
    operator("_st_within", GEOMETRY, SAME, "st_within"),
    operator("_st_intersects", PgType::is_spatial, SAME, "st_intersects"),
    operator("_st_3d_intersects", GEOMETRY, SAME, "st_3dintersects"),
    operator("_st_d_within", GEOMETRY, WITHIN, "st_dwithin"),
    operator("_st_d_within", GEOGRAPHY, WITHIN_GEOGRAPHY, "st_dwithin"),
    operator("_st_3d_d_within", GEOMETRY, WITHIN, "st_3ddwithin"),
    operator("_st_intersects_rast", RASTER, SAME, "st_intersects"),
    operator("_st_intersects_nband_geom", RASTER, BAND_SHAPE, "st_intersects"),
    operator("_st_intersects_geom_nband", RASTER, SHAPE_BAND, "st_intersects"),
];

pub(crate) fn for_type(ty: &PgType) -> impl Iterator<Item = &'static Operator> {
    OPERATORS.iter().filter(move |operator| (operator.applies)(ty))
}

pub(crate) fn find(ty: &PgType, name: &str) -> Option<&'static Operator> {
    for_type(ty).find(|operator| operator.name == name)
}

/// What `_cast` turns this type into.
pub(crate) fn cast_target(ty: &PgType) -> Arc<PgType> {
    match ty.kind {
        TypeKind::Geometry => ty.sibling("geography"),
        TypeKind::Geography => ty.sibling("geometry"),
        _ => PgType::built_in("text"),
    }
}

/// The other types that comparing this one brings into the schema.
pub(crate) fn operand_types(ty: &Arc<PgType>) -> Vec<Arc<PgType>> {
    let types = |operator: &Operator| match operator.operand {
        Operand::One(of) | Operand::List(of) => vec![of.resolve(ty)],
        Operand::Arguments(_, arguments) => {
            arguments.iter().map(|argument| argument.of.resolve(ty)).collect()
        }
        Operand::Cast => vec![cast_target(ty)],
        Operand::IsNull => Vec::new(),
    };
    for_type(ty).flat_map(types).collect()
}
