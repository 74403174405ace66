//! The words, such as ids, that a commit or a subscription holds. Subscriptions that share a word with a commit
//! are refreshed first. Only the order depends on it, so a wrong match costs time and never an update.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use graphql_tx_engine::{Database, Error, Statement};

const MAX_WORDS: usize = 32;
/// Only the start of a text is read.
const MAX_TEXT_BYTES: usize = 512;

/// The hashes of some words.
#[derive(Clone, Default)]
pub struct Keywords(Vec<u32>);

impl Keywords {
    /// Adds the words of a value or of JSON, apart from its keys.
    pub fn note(&mut self, text: &str) {
        let is_separator = |character: char| !character.is_alphanumeric() && !"-_.@".contains(character);
        let mut rest = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
        while self.0.len() < MAX_WORDS && !rest.is_empty() {
            rest = rest.trim_start_matches(is_separator);
            let word;
            (word, rest) = rest.split_at(rest.find(is_separator).unwrap_or(rest.len()));
            if !word.is_empty() && !rest.starts_with("\":") {
                self.insert(BuildHasherDefault::<DefaultHasher>::new().hash_one(word) as u32);
            }
        }
    }

    fn note_exchange(&mut self, statement: &Statement, answer: &Option<String>) {
        statement.params.iter().chain([answer]).flatten().for_each(|text| self.note(text));
    }

    pub fn add(&mut self, others: &Self) {
        others.0.iter().for_each(|word| self.insert(*word));
    }

    fn insert(&mut self, word: u32) {
        if self.0.len() < MAX_WORDS && !self.0.contains(&word) {
            self.0.push(word);
        }
    }

    /// Up to `most` of the candidates that share a word with these, those with the rarest word first.
    pub fn best_matches<'a, T: Copy>(
        &self,
        candidates: impl Iterator<Item = (T, &'a Self)>,
        most: usize,
    ) -> Vec<T> {
        let mut by_word = vec![Vec::new(); self.0.len()];
        for (candidate, words) in candidates {
            for (sharing, word) in by_word.iter_mut().zip(&self.0) {
                if sharing.len() <= most && words.0.contains(word) {
                    sharing.push(candidate);
                }
            }
        }
        by_word.retain(|sharing| sharing.len() <= most);
        by_word.sort_by_key(Vec::len);
        by_word.into_iter().flatten().take(most).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same database, noting what is sent to it and what it answers.
    pub fn collecting(&mut self, database: impl Database) -> impl Database {
        Collecting { keywords: self, database }
    }
}

struct Collecting<'a, D> {
    keywords: &'a mut Keywords,
    database: D,
}

impl<D: Database> Database for Collecting<'_, D> {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        self.database.fetch(statement).await.inspect(|answer| self.keywords.note_exchange(statement, answer))
    }

    async fn fetch_unrestricted(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        let answer = self.database.fetch_unrestricted(statement).await;
        answer.inspect(|answer| self.keywords.note_exchange(statement, answer))
    }
}

#[cfg(test)]
mod tests {
    use super::Keywords;

    fn keywords(text: &str) -> Keywords {
        let mut keywords = Keywords::default();
        keywords.note(text);
        keywords
    }

    #[test]
    fn a_rare_word_counts_and_a_key_or_a_common_word_does_not() {
        let results: Vec<_> =
            (0..50).map(|id| keywords(&format!(r#"{{"id":{id},"state":"open"}}"#))).collect();
        let best_matches = |commit: &str| keywords(commit).best_matches(results.iter().enumerate(), 10);
        assert_eq!(best_matches(r#"{"7","42"} open"#), [7, 42]);
        assert_eq!(best_matches("id state 420 größe"), [0; 0]);
    }
}
