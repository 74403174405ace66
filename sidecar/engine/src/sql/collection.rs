//! Reads and writes of collections. A document's alias is `d` and its depth within the selection.

use super::{Template, Writer};
use crate::base::Error;
use crate::ir::{CollectionEdit, DocumentSelection, DocumentSet, Param, Reach};

/// The session variable that names a document's owner.
const OWNER: &str = "x-hasura-user-id";
/// If a write could not touch a document, it returns this mark and the document's id in place of its JSON.
pub(crate) const REFUSED: &str = "!";

pub(super) fn write_documents(documents: &DocumentSet, edit: &CollectionEdit) -> Result<Template, Error> {
    let mut sql = Writer::default();
    match edit {
        CollectionEdit::Store { values, create } => sql.store(documents, values, *create),
        CollectionEdit::Merge { value } => sql.merge(documents, value),
        CollectionEdit::Delete { ids } => sql.delete_documents(documents, ids),
    };
    sql.finish()
}

impl Writer {
    pub(super) fn read_documents(&mut self, documents: &DocumentSet) -> &mut Self {
        self.tables.insert(documents.table_id());
        self.push("(SELECT ").document_list(documents).push(" FROM graphql_tx.document d0 WHERE ");
        self.chosen_documents(documents).push(")")
    }

    fn store(&mut self, documents: &DocumentSet, values: &Param, create: Reach) -> &mut Self {
        self.push(
            "WITH given AS MATERIALIZED (SELECT position, body, body ->> '_id' AS id FROM (SELECT position,",
        );
        self.push(" CASE WHEN sent ? '_id' THEN sent ELSE sent || jsonb_build_object('id', new, '_id', new) END AS body");
        self.push(" FROM (SELECT *, gen_random_uuid() AS new FROM jsonb_array_elements(").param(values);
        self.push("::jsonb) WITH ORDINALITY list(sent, position)) sent) named), written AS (");
        if create == Reach::Nothing {
            self.push(
                "UPDATE graphql_tx.document d0 SET body = given.body FROM given WHERE d0.id = given.id AND ",
            );
        } else {
            self.push("INSERT INTO graphql_tx.document AS d0 (collection, owner, id, body) SELECT ");
            self.collection(documents).push(", ");
            match create {
                Reach::Own => self.param(&Param::Session(OWNER.into())),
                _ => self.param(&Param::WholeSession).push("::json ->> ").literal(OWNER),
            };
            self.push(", id, body FROM given ORDER BY position");
            self.push(" ON CONFLICT (collection, id) DO UPDATE SET body = EXCLUDED.body WHERE ");
        }
        self.chosen_documents(documents).push(" RETURNING d0.id) ").unless_one_was_left_out();
        self.document_list(documents).push(") FROM given d0")
    }

    fn merge(&mut self, documents: &DocumentSet, value: &Param) -> &mut Self {
        self.push("WITH written AS (UPDATE graphql_tx.document d0 SET body = d0.body || (SELECT ")
            .param(value);
        self.push("::jsonb) WHERE ")
            .chosen_documents(documents)
            .push(" RETURNING d0.position, d0.body) SELECT ");
        self.document_list(documents).push(" FROM written d0")
    }

    fn delete_documents(&mut self, documents: &DocumentSet, ids: &Param) -> &mut Self {
        self.push("WITH given AS (SELECT unnest(").param(ids).push("::text[]) AS id), written AS (");
        self.push("DELETE FROM graphql_tx.document d0 USING given WHERE d0.id = given.id AND ");
        self.chosen_documents(documents).push(" RETURNING d0.id) ").unless_one_was_left_out();
        self.push("to_json(").param(ids).push("::text[])::text)")
    }

    /// Writes `SELECT coalesce(refusal, `, for the caller to close.
    fn unless_one_was_left_out(&mut self) -> &mut Self {
        self.push("SELECT coalesce((SELECT ").literal(REFUSED);
        self.push(" || min(id) FROM (SELECT id FROM given EXCEPT SELECT id FROM written) left_out), ")
    }

    fn collection(&mut self, documents: &DocumentSet) -> &mut Self {
        self.param(&Param::Constant(Some(documents.collection.clone())))
    }

    fn chosen_documents(&mut self, documents: &DocumentSet) -> &mut Self {
        self.push("d0.collection = ").collection(documents);
        match documents.reach {
            Reach::Nothing => self.push(" AND false"),
            Reach::Own => self.push(" AND d0.owner = ").param(&Param::Session(OWNER.into())),
            Reach::All => self,
        };
        match &documents.filter {
            // In a subquery, the path is parsed once and not for each document.
            Some(filter) => self.push(" AND d0.body @? (SELECT ").param(filter).push("::jsonpath)"),
            None => self,
        }
    }

    fn document_list(&mut self, documents: &DocumentSet) -> &mut Self {
        self.push("concat('[', string_agg(").selected(&documents.selection, 0);
        self.push(", ',' ORDER BY d0.position), ']')")
    }

    /// An object is cut down to the selected keys that it has. Anything else stays as it is.
    fn selected(&mut self, selection: &DocumentSelection, depth: usize) -> &mut Self {
        let DocumentSelection::Keys(keys) = selection else { return self.body(depth).push("::text") };
        self.push("CASE jsonb_typeof(")
            .body(depth)
            .push(") WHEN 'object' THEN concat('{', array_to_string(ARRAY[");
        self.separated(", ", keys, |sql, (alias, key, inner)| {
            sql.literal(&format!("\"{alias}\":")).push(" || ").selected_under(key, inner, depth);
        });
        self.push("]::text[], ','), '}') ELSE ").body(depth).push("::text END")
    }

    /// NULL if the key is missing. A selection on a list applies to its items.
    fn selected_under(&mut self, key: &str, selection: &DocumentSelection, depth: usize) -> &mut Self {
        let value = |sql: &mut Self| _ = sql.push("(").body(depth).push(" -> ").literal(key).push(")");
        if *selection == DocumentSelection::Whole {
            value(self);
            return self.push("::text");
        }
        value(self.push("(SELECT CASE jsonb_typeof("));
        self.push(
            ") WHEN 'array' THEN concat('[', string_agg(item, ','), ']') ELSE min(item) END FROM (SELECT ",
        );
        value(self.selected(selection, depth + 1).push(" FROM jsonb_array_elements('[]' || "));
        self.numbered(") d", depth + 1).push("(body)) items(item))")
    }

    fn body(&mut self, depth: usize) -> &mut Self {
        self.numbered("d", depth).push(".body")
    }
}
