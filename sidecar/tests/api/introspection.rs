//! The engine writes introspection's answer itself, so apollo-compiler's executor is its reference.

use apollo_compiler::validation::Valid;
use apollo_compiler::{ExecutableDocument, Schema};
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi};

const QUERY: &str = "
    { __schema {
        __typename description queryType { name } mutationType { name } subscriptionType { name }
        directives { name description locations isRepeatable args { ...Input } }
        types {
            kind name description specifiedByURL interfaces { name } possibleTypes { name }
            fields(includeDeprecated: true) { name description isDeprecated deprecationReason args { ...Input } type { ...Ref } }
            inputFields { ...Input }
            enumValues { __typename name description isDeprecated }
        } } }
    fragment Input on __InputValue { name description defaultValue type { ...Ref } }
    fragment Ref on __Type { kind name ofType { kind name ofType { kind name ofType { kind name ofType { name } } } } }";

/// The order of types is free, and so is the description of a standard scalar.
fn types(data: &mut Value) -> Vec<Value> {
    let mut types: Vec<Value> = serde_json::from_value(data["__schema"]["types"].take()).expect("a list");
    types.sort_by_key(|ty| ty["name"].to_string());
    types.iter_mut().filter(|ty| ty["kind"] == "SCALAR").for_each(|ty| ty["description"] = Value::Null);
    types
}

#[tokio::test]
async fn the_answer_equals_apollo_s_for_the_same_sdl() {
    let sql =
        format!("{BLOG} alter table author add tags text[]; comment on column author.name is 'A \"name\"'");
    let mut blog = TestApi::with(&sql, Value::Null, json!({"twoPhaseCommit": {"enabled": true}})).await;
    for role in ["admin", "nobody"] {
        blog.act_as(role, "1");
        let schema = Schema::parse_and_validate(blog.sdl(), "sdl").unwrap();
        let document = ExecutableDocument::parse_and_validate(&schema, QUERY, "query").unwrap();
        let (operation, variables) =
            (document.operations.get(None).unwrap(), Valid::assume_valid(Default::default()));
        let reference = apollo_compiler::introspection::partial_execute(
            &schema,
            &schema.implementers_map(),
            &document,
            operation,
            &variables,
        );
        let mut reference = json!(reference.unwrap().data);
        let mut ours = blog.data(QUERY).await;
        let (our_types, reference_types) = (types(&mut ours), types(&mut reference));
        our_types.iter().zip(&reference_types).for_each(|(ours, reference)| assert_eq!(ours, reference));
        assert_eq!((our_types.len(), ours), (reference_types.len(), reference));
    }
}
