//! Bounds an operation before anything is built for it. The walk stops at the first bound that is passed,
//! so its cost is bounded too, however often fragments repeat each other.

use apollo_compiler::{Name, ast};
use apollo_parser::{Lexer, TokenKind};
use graphql_tx_config::Limits;

use super::parse::Fragments;
use crate::access::Access;
use crate::base::Error;

/// Nesting of any kind: selections, fragments, values and types. It keeps recursion within a small stack.
pub(super) const MAX_NESTING: usize = 128;
/// Each of these fields may repeat much of the schema. The usual introspection query has about 250.
const MAX_INTROSPECTION_FIELDS: usize = 1000;
/// A name is copied and hashed at each place that a fragment or a variable brings it to.
const MAX_NAME_BYTES: usize = 8192;

/// Bounds the number of tokens and the length of names, before the parser builds a tree of them.
pub(super) fn check_tokens(text: &str, limits: &Limits) -> Result<(), Error> {
    let most = limits.max_tokens as usize;
    let is_filler = |kind| matches!(kind, TokenKind::Whitespace | TokenKind::Eof);
    let tokens = Lexer::new(text).filter(|token| !token.as_ref().is_ok_and(|token| is_filler(token.kind())));
    for (at, token) in tokens.enumerate() {
        if at == most {
            return Err(Error::too_large(format!(
                "the document has more than {most} tokens (limits.maxTokens)"
            )));
        }
        if token.is_ok_and(|token| token.kind() == TokenKind::Name && token.data().len() > MAX_NAME_BYTES) {
            return Err(Error::too_large(format!("a name is longer than {MAX_NAME_BYTES} bytes")));
        }
    }
    Ok(())
}

pub(super) fn too_nested() -> Error {
    Error::too_large(format!("the document is nested more than {MAX_NESTING} levels deep"))
}

/// Returns the fragments that the operation reaches.
pub(super) fn check(
    operation: &ast::OperationDefinition,
    fragments: &Fragments,
    limits: &Limits,
    access: &Access,
) -> Result<Fragments, Error> {
    let mut walk = Walk {
        fragments,
        max_depth: access.max_depth.unwrap_or(usize::MAX).min(limits.max_depth as usize),
        fields: Count { seen: 0, most: limits.max_fields as usize, of: "fields (limits.maxFields)" },
        nodes: Count { seen: 0, most: access.max_nodes.unwrap_or(usize::MAX), of: "fields with selections" },
        introspection: Count { seen: 0, most: MAX_INTROSPECTION_FIELDS, of: "introspection fields" },
        open: Vec::new(),
        reached: Fragments::new(),
    };
    walk.selections(&operation.selection_set, Some(1), 1)?;
    Ok(walk.reached)
}

struct Count {
    seen: usize,
    most: usize,
    of: &'static str,
}

impl Count {
    fn add(&mut self) -> Result<(), Error> {
        self.seen += 1;
        if self.seen > self.most {
            return Err(Error::too_large(format!(
                "the operation expands to more than {} {}",
                self.most, self.of
            )));
        }
        Ok(())
    }
}

struct Walk<'a> {
    fragments: &'a Fragments,
    max_depth: usize,
    fields: Count,
    nodes: Count,
    introspection: Count,
    /// The fragments that are being expanded.
    open: Vec<&'a Name>,
    reached: Fragments,
}

impl<'a> Walk<'a> {
    /// `depth` is `None` within introspection, whose standard query is deeper than a sensible limit.
    fn selections(
        &mut self,
        set: &'a [ast::Selection],
        depth: Option<usize>,
        nesting: usize,
    ) -> Result<(), Error> {
        if nesting > MAX_NESTING {
            return Err(too_nested());
        }
        set.iter().try_for_each(|selection| match selection {
            ast::Selection::Field(field) => self.field(field, depth, nesting),
            ast::Selection::InlineFragment(inline) => {
                self.selections(&inline.selection_set, depth, nesting + 1)
            }
            ast::Selection::FragmentSpread(spread) => {
                let name = &spread.fragment_name;
                let fragment = self.fragments.get(name);
                let fragment = fragment.ok_or_else(|| {
                    Error::invalid(format!("the fragment {name} is not defined")).at_span(name.location())
                })?;
                if self.open.contains(&name) {
                    return Err(Error::invalid(format!("the fragment {name} contains itself"))
                        .at_span(name.location()));
                }
                self.reached.insert(name.clone(), fragment.clone());
                self.open.push(name);
                self.selections(&fragment.selection_set, depth, nesting + 1)?;
                self.open.pop();
                Ok(())
            }
        })
    }

    fn field(&mut self, field: &'a ast::Field, depth: Option<usize>, nesting: usize) -> Result<(), Error> {
        let depth = depth.filter(|_| !matches!(field.name.as_str(), "__schema" | "__type"));
        match depth {
            None => self.introspection.add()?,
            Some(depth) if depth > self.max_depth => {
                return Err(Error::too_large(format!(
                    "the selections are more than {} levels deep",
                    self.max_depth
                )));
            }
            Some(_) => self.fields.add()?,
        }
        if field.selection_set.is_empty() {
            return Ok(());
        }
        if depth.is_some() {
            self.nodes.add()?;
        }
        self.selections(&field.selection_set, depth.map(|depth| depth + 1), nesting + 1)
    }
}
