-- The documents of all collections. Like the app's own tables, they are shared by the endpoints of a database.
create table graphql_tx.document (
    collection text not null,
    -- The text of the body's _id, so 1 and "1" name the same document.
    id text not null,
    -- The X-Hasura-User-Id under which it was created.
    owner text,
    body jsonb not null,
    -- Documents are listed in the order of their creation.
    position bigint generated always as identity,
    primary key (collection, id)
);
create index on graphql_tx.document (collection, owner);
-- Serves the operators eq and in, on any key. A pending list would have to be scanned by every subscriber.
create index on graphql_tx.document using gin (body jsonb_path_ops) with (fastupdate = off);
