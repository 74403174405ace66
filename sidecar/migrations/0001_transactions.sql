-- Written inside the transaction that it stands for, so a visible row is proof of the commit.
create table graphql_tx.idempotency_key (
    endpoint text not null,
    identity text not null,
    key text not null,
    -- A digest of the request that used the key.
    request text not null,
    transaction_id uuid not null,
    response text,
    expires_at timestamptz not null,
    primary key (endpoint, identity, key)
);
create index on graphql_tx.idempotency_key (endpoint, expires_at);

-- Written outside the transaction, just before PREPARE, so that it is visible while the outcome is in doubt.
create table graphql_tx.prepared_transaction (
    id uuid primary key,
    gid text not null,
    endpoint text not null,
    identity text not null,
    role text not null,
    key text,
    request text,
    output text not null,
    created_at timestamptz not null default now(),
    -- When a sweep first found it no longer in doubt.
    finished_at timestamptz
);
create index on graphql_tx.prepared_transaction (gid);
create index on graphql_tx.prepared_transaction (endpoint, finished_at);

-- Written inside the prepared transaction. Postgres forgets how one ended; this row remembers.
create table graphql_tx.prepared_commit (
    id uuid primary key
);
