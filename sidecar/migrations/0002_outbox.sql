-- Calls to after hooks. A row is written in the transaction that it tells of, and deleted once it is delivered.
create table graphql_tx.outbox (
    id uuid primary key default gen_random_uuid(),
    position bigint generated always as identity,
    endpoint text not null,
    transaction_id uuid not null,
    -- Which hook. Its URL may hold a secret, so only a digest of it is kept.
    table_name text not null,
    operation text not null,
    url_digest text not null,
    data text not null,
    context text not null,
    traceparent text,
    tracestate text,
    created_at timestamptz not null default now(),
    due_at timestamptz not null default now(),
    -- A replica is delivering it, and keeps moving due_at for as long as it lives.
    leased boolean not null default false,
    failures int not null default 0,
    last_error text,
    dead boolean not null default false
);
create index on graphql_tx.outbox (endpoint, due_at, position) where not dead;
