-- Calls to after hooks, from this version on. An older replica takes every row of graphql_tx.outbox that is due,
-- whatever its hook. These rows are never due in its sense, yet it can still count and list them.
create table graphql_tx.hook_event (
    position bigint generated always as identity,
    due_at timestamptz not null default 'infinity',
    -- The events that one statement wrote for one hook.
    batch uuid not null,
    -- Set only on the first undelivered event of a batch, so that the rest cost nothing while they wait.
    -- A replica that is delivering the batch keeps moving it.
    next_attempt_at timestamptz,
    -- The digests of all the hooks that the writer had for this table and operation. None is a corrected URL.
    sibling_digests text[] not null default '{}',
    primary key (id)
) inherits (graphql_tx.outbox);
create index on graphql_tx.hook_event (endpoint, next_attempt_at, position) where next_attempt_at is not null;
create index on graphql_tx.hook_event (transaction_id) where next_attempt_at is not null;
create index on graphql_tx.hook_event (batch, position);

-- The after hooks that live replicas have. Each replica keeps moving expires_at for its own.
create table graphql_tx.declared_hook (
    endpoint text not null,
    table_name text not null,
    operation text not null,
    url_digest text not null,
    expires_at timestamptz not null,
    primary key (endpoint, table_name, operation, url_digest)
);
