//! Suggestions for a name that a request got wrong.

/// An enum with more values than this gets only the nearest suggested.
const MAX_CHOICES: usize = 20;
/// A longer name is no slip of the hand, and comparing it with every field would be slow.
const MAX_NAME_BYTES: usize = 128;

/// Suggests the known name that is nearest, if one is near.
pub(crate) fn nearest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let plain = |name: &str| name.to_ascii_lowercase().replace('_', "");
    let wrong = Some(wrong).filter(|name| name.len() <= MAX_NAME_BYTES).map(plain)?;
    let (distance, name) = known.map(|name| (strsim::osa_distance(&wrong, &plain(name)), name)).min()?;
    (distance <= 1 + wrong.len() / 4 && distance < wrong.len()).then(|| format!("did you mean \"{name}\"?"))
}

/// Lists the values of an enum.
pub(crate) fn choices<'a>(wrong: &str, values: impl Iterator<Item = &'a str>) -> Option<String> {
    let values: Vec<_> = values.collect();
    match values.len() {
        0 => None,
        1..=MAX_CHOICES => Some(format!("the choices are {}", values.join(", "))),
        _ => nearest(wrong, values.into_iter()),
    }
}
