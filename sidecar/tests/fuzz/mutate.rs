//! Damages good input a little, so that it gets deep into a parser before it goes wrong.

use fastrand::Rng;
use serde_json::{Value, json};

/// Tokens with a meaning in GraphQL, JSON, YAML, paths or SQL, and multi-byte characters.
#[rustfmt::skip]
const PIECES: &[&str] = &[
    "{", "}", "[", "]", "(", ")", ":", ",", "$", "@", "!", "...", ".", "#", "\"", "\"\"\"", "'", "\\", "\\u", "\\uD800",
    "-", "0", "1e999", "99999999999999999999", "null", "true", " ", "\t", "\n", "\r", "\0", "é", "İ", "😀", "\u{FEFF}",
    "&a ", "*a", "<<", "--", ";", "%", "prepare", "commit", "transaction", "fragment", "on",
];

pub fn pick<'a, T>(random: &mut Rng, items: &'a [T]) -> &'a T {
    &items[random.usize(..items.len())]
}

pub fn noise(random: &mut Rng) -> String {
    (0..random.usize(0..8)).map(|_| *pick(random, PIECES)).collect()
}

/// Inserts, removes, repeats or replaces words and signs.
pub fn text(random: &mut Rng, good: &str) -> String {
    let words = good.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_');
    let mut tokens: Vec<_> = words
        .flat_map(|word| <[&str; 2]>::from(word.split_at(word.char_indices().last().map_or(0, |(at, _)| at))))
        .filter(|token| !token.is_empty())
        .chain([""])
        .collect();
    for _ in 0..random.usize(1..=2) {
        let start = random.usize(..tokens.len());
        let span = start..tokens.len().min(start + random.usize(1..6));
        match random.u8(0..5) {
            0 => tokens.insert(start, *pick(random, PIECES)),
            1 => tokens[start] = *pick(random, PIECES),
            2 => tokens[start] = *pick(random, &tokens),
            3 => tokens[span].fill(""),
            _ => drop(tokens.splice(start..start, tokens[span].to_vec())),
        }
    }
    tokens.concat()
}

/// Changes one value, anywhere in the tree.
pub fn json(random: &mut Rng, good: &Value) -> Value {
    let (mut damaged, mut places) = (good.clone(), Vec::new());
    collect_places(good, String::new(), &mut places);
    let another = good.pointer(pick(random, &places).as_str()).cloned().unwrap_or_default();
    let Some(value) = damaged.pointer_mut(pick(random, &places).as_str()) else { return damaged };
    let edges =
        [json!(null), json!(true), json!(-1), json!(0.5), json!(u64::MAX), json!(""), json!([]), json!({})];
    *value = match (random.u8(0..6), value.take()) {
        (0 | 1, Value::String(old)) => text(random, &old).into(),
        (0 | 1, Value::Object(mut members)) if !members.is_empty() => {
            let key = pick(random, &members.keys().collect::<Vec<_>>()).to_string();
            let moved = members.remove(&key).filter(|_| random.bool());
            members.extend(moved.map(|value| (text(random, &key), value)));
            members.into()
        }
        (2, old) => json!([old, old]),
        (3, _) => another,
        _ => pick(random, &edges).clone(),
    };
    damaged
}

pub fn bytes(random: &mut Rng, good: &[u8]) -> Vec<u8> {
    let (mut damaged, at) = (good.to_vec(), random.usize(..good.len()));
    match random.u8(0..3) {
        0 => damaged.truncate(at),
        1 => damaged.insert(at, random.u8(..)),
        _ => damaged[at] = random.u8(..),
    }
    damaged
}

fn collect_places(value: &Value, pointer: String, places: &mut Vec<String>) {
    for (key, member) in value.as_object().into_iter().flatten() {
        collect_places(member, format!("{pointer}/{}", key.replace('/', "~1")), places);
    }
    for (at, item) in value.as_array().into_iter().flatten().enumerate() {
        collect_places(item, format!("{pointer}/{at}"), places);
    }
    places.push(pointer);
}
