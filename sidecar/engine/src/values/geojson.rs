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
