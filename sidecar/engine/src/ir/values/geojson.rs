//! Checks a GeoJSON geometry, since PostGIS repairs or accepts many a broken one in silence.

use serde_json::Value;

type Check = fn(&Value) -> Result<(), String>;

pub(super) fn check(geometry: &Value) -> Result<(), String> {
    let coordinates = &geometry["coordinates"];
    match geometry["type"].as_str() {
        Some("Point") => position(coordinates),
        Some("MultiPoint") => each(coordinates, position),
        Some("LineString") => line(coordinates),
        Some("MultiLineString") => each(coordinates, line),
        Some("Polygon") => polygon(coordinates),
        Some("MultiPolygon") => each(coordinates, polygon),
        Some("GeometryCollection") => each(&geometry["geometries"], check),
        _ => Err(format!("{} is not a type of GeoJSON geometry", super::describe(&geometry["type"]))),
    }
}

fn items(list: &Value) -> Result<&[Value], String> {
    let items = list.as_array().map(Vec::as_slice);
    items.ok_or_else(|| format!("expected a list in the GeoJSON, but found {}", super::describe(list)))
}

fn each(list: &Value, check: Check) -> Result<(), String> {
    items(list)?.iter().try_for_each(check)
}

fn position(value: &Value) -> Result<(), String> {
    let numbers = items(value)?;
    if numbers.len() < 2 || !numbers.iter().all(Value::is_number) {
        return Err("a GeoJSON position needs at least two numbers".into());
    }
    Ok(())
}

fn line(value: &Value) -> Result<(), String> {
    if items(value)?.len() < 2 {
        return Err("a LineString needs at least two positions".into());
    }
    each(value, position)
}

fn polygon(rings: &Value) -> Result<(), String> {
    each(rings, |ring| {
        each(ring, position)?;
        let numbers =
            |position: &Value| items(position).map(|it| it.iter().map(Value::as_f64).collect::<Vec<_>>());
        match items(ring)? {
            [first, _, _, .., last] if numbers(first) == numbers(last) => Ok(()),
            _ => {
                Err("a ring of a Polygon needs at least four positions, and must end where it starts".into())
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    fn positions(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<Vec<f64>>> {
        vec(vec(-180.0..180.0, 2..4), count)
    }

    fn geometry() -> impl Strategy<Value = Value> {
        let polygon = || vec(positions(3..5).prop_map(|open| [&open[..], &open[..1]].concat()), 0..3);
        let simple = prop_oneof![
            positions(1..2).prop_map(|it| ("Point", json!(it[0]))),
            positions(0..3).prop_map(|it| ("MultiPoint", json!(it))),
            positions(2..4).prop_map(|it| ("LineString", json!(it))),
            vec(positions(2..4), 0..3).prop_map(|it| ("MultiLineString", json!(it))),
            polygon().prop_map(|it| ("Polygon", json!(it))),
            vec(polygon(), 0..3).prop_map(|it| ("MultiPolygon", json!(it))),
        ];
        let simple = simple.prop_map(|(kind, coordinates)| json!({"type": kind, "coordinates": coordinates}));
        simple.prop_recursive(2, 8, 3, |inner| {
            vec(inner, 0..3).prop_map(|all| json!({"type": "GeometryCollection", "geometries": all}))
        })
    }

    /// The JSON pointers of a value and of all that it holds.
    fn pointers(value: &Value, at: String) -> Vec<String> {
        let inner: Vec<_> = match value {
            Value::Array(items) => {
                items.iter().enumerate().map(|(n, it)| (format!("{at}/{n}"), it)).collect()
            }
            Value::Object(fields) => fields.iter().map(|(key, it)| (format!("{at}/{key}"), it)).collect(),
            _ => Vec::new(),
        };
        inner.into_iter().flat_map(|(at, it)| pointers(it, at)).chain([at]).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_geometry_passes_until_any_part_of_it_is_replaced(
            mut geometry in geometry(),
            place in any::<Index>(),
            junk in select(vec![json!(null), json!(true), json!("1"), json!({}), json!([null])]),
        ) {
            prop_assert_eq!(check(&geometry), Ok(()));
            let pointers = pointers(&geometry, String::new());
            *geometry.pointer_mut(place.get::<String>(&pointers)).unwrap() = junk;
            prop_assert!(check(&geometry).is_err(), "{geometry}");
        }

        #[test]
        fn too_few_positions_and_open_rings_are_refused(open in positions(4..6)) {
            for (kind, coordinates) in [
                ("Point", json!([open[0][0]])),
                ("LineString", json!([open[0]])),
                ("Polygon", json!([[open[0], open[1], open[0]]])),
                ("Polygon", json!([open])),
            ] {
                let geometry = json!({"type": kind, "coordinates": coordinates});
                prop_assert!(check(&geometry).is_err(), "{geometry}");
            }
        }
    }
}
