//! Splits a document that uses `prepare`, `commit`, `rollback` or `transaction` into standard ones.
//! It works on tokens and leaves everything inside an operation to the GraphQL parser.

use std::iter::Peekable;
use std::vec::IntoIter;

use apollo_parser::{Lexer, Token, TokenKind};
use graphql_tx_config::Limits;
use indexmap::{IndexMap, IndexSet};

use super::too_large_together;
use crate::base::Error;

/// Each entry gets its own copy of the fragments that it spreads.
const MAX_REPEATED_BYTES: usize = 32 * 1024 * 1024;

/// One top-level entry.
#[derive(Debug, PartialEq)]
pub(super) struct Entry<'a> {
    pub alias: Option<&'a str>,
    pub name: Option<&'a str>,
    pub kind: EntryKind<'a>,
}

#[derive(Debug, PartialEq)]
pub(super) enum EntryKind<'a> {
    /// Each holds a standard document with one operation and the fragments that it needs.
    Run(String),
    Prepare(String),
    Commit(Id<'a>),
    Rollback(Id<'a>),
}

#[derive(Debug, PartialEq)]
pub(super) enum Id<'a> {
    Literal(&'a str),
    Variable(&'a str),
}

/// The text of an operation or a fragment after its keyword and name, and the fragments that it spreads.
#[derive(Default)]
struct Body<'a> {
    text: String,
    spreads: Vec<&'a str>,
}

/// `None` if the document has none of the extensions, so that its faults are the GraphQL parser's to report.
pub(super) fn split<'a>(document: &'a str, limits: &Limits) -> Option<Result<Vec<Entry<'a>>, Error>> {
    let ignored = [TokenKind::Whitespace, TokenKind::Comment, TokenKind::Comma, TokenKind::Eof];
    // The GraphQL parser has already counted the tokens.
    let tokens = Lexer::new(document)
        .filter(|token| !token.as_ref().is_ok_and(|token| ignored.contains(&token.kind())));
    let tokens = tokens.collect::<Result<Vec<_>, _>>().ok()?.into_iter().peekable();
    let mut splitter = Splitter { document, tokens, extended: false, fragments: IndexMap::new() };
    let entries = splitter.entries(limits.max_batch as usize);
    splitter.extended.then_some(entries)
}

struct Splitter<'a> {
    document: &'a str,
    tokens: Peekable<IntoIter<Token<'a>>>,
    extended: bool,
    fragments: IndexMap<&'a str, Body<'a>>,
}

impl<'a> Splitter<'a> {
    fn entries(&mut self, max_entries: usize) -> Result<Vec<Entry<'a>>, Error> {
        let (mut entries, mut in_brackets) = (Vec::new(), false);
        while self.tokens.peek().is_some() {
            // Entries always run in order, so the brackets of the ordered form add nothing.
            if self.take(if in_brackets { TokenKind::RBracket } else { TokenKind::LBracket }).is_some() {
                (in_brackets, self.extended) = (!in_brackets, true);
            } else {
                entries.extend(self.entry()?);
            }
        }
        if in_brackets || entries.is_empty() {
            return Err(self.expected(if in_brackets { "]" } else { "an operation" }));
        }
        if entries.len() > max_entries {
            let message = format!("the document has more operations than limits.maxBatch, {max_entries}");
            return Err(Error::too_large(message));
        }
        let mut room = self.document.len() + MAX_REPEATED_BYTES;
        for (entry, spreads) in &mut entries {
            if let EntryKind::Run(text) | EntryKind::Prepare(text) = &mut entry.kind {
                self.append_fragments(text, spreads);
                room = room.checked_sub(text.len()).ok_or_else(too_large_together)?;
            }
        }
        Ok(entries.into_iter().map(|(entry, _)| entry).collect())
    }

    /// `None` for a fragment.
    fn entry(&mut self) -> Result<Option<(Entry<'a>, Vec<&'a str>)>, Error> {
        let first = self.take(TokenKind::Name);
        let (alias, keyword) = match self.take(TokenKind::Colon) {
            Some(_) => (first, self.require(TokenKind::Name, "prepare, commit, rollback or transaction")?),
            None => (None, first.unwrap_or("query")),
        };
        self.extended |= ["prepare", "commit", "rollback", "transaction"].contains(&keyword);
        let name = self.take(TokenKind::Name);
        let standard =
            |keyword: &str, body: &Body| format!("{keyword} {}{}", name.unwrap_or_default(), body.text);
        let (kind, spreads) = match keyword {
            "commit" => (EntryKind::Commit(self.id()?), Vec::new()),
            "rollback" => (EntryKind::Rollback(self.id()?), Vec::new()),
            "prepare" => {
                self.body().map(|body| (EntryKind::Prepare(standard("mutation", &body)), body.spreads))?
            }
            "transaction" => {
                self.body().map(|body| (EntryKind::Run(standard("mutation", &body)), body.spreads))?
            }
            "query" | "mutation" => {
                self.body().map(|body| (EntryKind::Run(standard(keyword, &body)), body.spreads))?
            }
            "fragment" => {
                let (name, body) = (name.ok_or_else(|| self.expected("the fragment's name"))?, self.body()?);
                return match self.fragments.insert(name, body) {
                    Some(_) => Err(Error::invalid(format!("two fragments are named {name:.100}"))),
                    None => Ok(None),
                };
            }
            _ => {
                return Err(Error::invalid(format!("{keyword:.100} is not a kind of operation here")));
            }
        };
        Ok(Some((Entry { alias, name, kind }, spreads)))
    }

    fn id(&mut self) -> Result<Id<'a>, Error> {
        let form = "(transactionId: \"...\")";
        self.require(TokenKind::LParen, form)?;
        self.tokens.next_if(|token| token.data() == "transactionId").ok_or_else(|| self.expected(form))?;
        self.require(TokenKind::Colon, form)?;
        let id = match self.take(TokenKind::Dollar) {
            Some(_) => Id::Variable(self.require(TokenKind::Name, "a variable's name")?),
            None => {
                Id::Literal(self.require(TokenKind::StringValue, "a string or a variable")?.trim_matches('"'))
            }
        };
        self.require(TokenKind::RParen, ")")?;
        Ok(id)
    }

    /// Up to the end of the selection set. Outside parentheses, square brackets stand for braces.
    fn body(&mut self) -> Result<Body<'a>, Error> {
        let (mut body, mut closers, mut parentheses, mut after_spread) =
            (Body::default(), Vec::new(), 0usize, false);
        loop {
            let token = self.tokens.next_if(|token| match token.kind() {
                TokenKind::RCurly | TokenKind::RBracket if parentheses == 0 => {
                    closers.last() == Some(&token.data())
                }
                _ => true,
            });
            let token = token.ok_or_else(|| self.expected(closers.last().unwrap_or(&"a selection set")))?;
            let mut text = token.data();
            match token.kind() {
                TokenKind::LParen => parentheses += 1,
                TokenKind::RParen => parentheses = parentheses.saturating_sub(1),
                _ if parentheses > 0 => {}
                TokenKind::LCurly | TokenKind::LBracket => {
                    closers.push(if text == "{" { "}" } else { "]" });
                    text = "{";
                }
                TokenKind::RCurly | TokenKind::RBracket => {
                    closers.pop();
                    text = "}";
                }
                TokenKind::Name if after_spread && text != "on" => body.spreads.push(text),
                _ => {}
            }
            after_spread = token.kind() == TokenKind::Spread;
            body.text.extend([" ", text]);
            if text == "}" && parentheses == 0 && closers.is_empty() {
                return Ok(body);
            }
        }
    }

    fn append_fragments(&self, text: &mut String, spreads: &[&'a str]) {
        let mut needed: IndexSet<&str> = spreads.iter().copied().collect();
        let mut at = 0;
        while let Some(&name) = needed.get_index(at) {
            if let Some(fragment) = self.fragments.get(name) {
                text.extend([" fragment ", name, &fragment.text]);
                needed.extend(&fragment.spreads);
            }
            at += 1;
        }
    }

    fn take(&mut self, kind: TokenKind) -> Option<&'a str> {
        self.tokens.next_if(|token| token.kind() == kind).map(|token| token.data())
    }

    fn require(&mut self, kind: TokenKind, what: &str) -> Result<&'a str, Error> {
        self.take(kind).ok_or_else(|| self.expected(what))
    }

    fn expected(&mut self, what: &str) -> Error {
        let before =
            self.tokens.peek().and_then(|token| self.document.get(..token.index())).unwrap_or(self.document);
        let line = 1 + before.matches('\n').count();
        Error::invalid(format!("syntax error on line {line}: expected {what}")).at("$.query")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::base::Code;

    fn entries(document: &str) -> Option<Result<Vec<Entry<'_>>, Error>> {
        split(document, &Limits { max_batch: 3, ..Limits::default() })
    }

    #[test]
    fn each_entry_gets_the_fragments_that_it_needs() {
        let document = r#"prepare A($n: [Int] = [1]) { a(x: {y: ["}"]}) { ...F } }
            b: prepare { b ... on T { c } } fragment F on T { ...G } fragment G on T { g ...F }"#;
        let a = r#"mutation A ( $ n : [ Int ] = [ 1 ] ) { a ( x : { y : [ "}" ] } ) { ... F } } fragment F on T { ... G } fragment G on T { g ... F }"#;
        let expected = [
            Entry { alias: None, name: Some("A"), kind: EntryKind::Prepare(a.to_owned()) },
            Entry {
                alias: Some("b"),
                name: None,
                kind: EntryKind::Prepare("mutation  { b ... on T { c } }".to_owned()),
            },
        ];
        assert_eq!(entries(document).unwrap().unwrap(), expected);
    }

    #[test]
    fn square_brackets_are_selections_only_outside_arguments() {
        let found = entries("[ transaction [ a(ids: [1]) [ id ] b { id } ] ]").unwrap().unwrap();
        assert_eq!(
            found[0].kind,
            EntryKind::Run("mutation  { a ( ids : [ 1 ] ) { id } b { id } }".to_owned())
        );
    }

    #[test]
    fn ordinary_documents_are_left_alone() {
        for document in [
            "{ prepare commit }",
            "query prepare { a",
            "mutation { transaction { a } }",
            "\"",
            "type A { a: B }",
        ] {
            assert_eq!(entries(document), None, "{document}");
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (document, message) in [
            ("prepare A {\n a ]", "syntax error on line 2: expected }"),
            ("\n\ncommit(id: \"x\")", "syntax error on line 3: expected (transactionId: \"...\")"),
            ("[ transaction [ a ]", "syntax error on line 1: expected ]"),
            ("[]", "syntax error on line 1: expected an operation"),
            (
                "prepare {a} prepare {a} prepare {a} prepare {a}",
                "the document has more operations than limits.maxBatch, 3",
            ),
        ] {
            assert_eq!(entries(document).unwrap().unwrap_err().message, message);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_run_of_tokens_gives_entries_or_a_validation_error(
            document in r#"((prepare|commit|transaction|fragment|transactionId|a|é|"x"|\.\.\.|[\[\]{}():$@]) ){0,24}"#
        ) {
            match entries(&document) {
                Some(Ok(found)) => prop_assert!((1..=3).contains(&found.len())),
                Some(Err(error)) => prop_assert!([Code::ValidationFailed, Code::LimitExceeded].contains(&error.code)),
                None => {}
            }
        }
    }
}
