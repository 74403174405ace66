-- Entries have no unique key, so that a transaction which is applied twice shows.
create table account (id int primary key, balance int not null default 0);
create table entry (
    transaction int not null,
    account int not null,
    amount int not null,
    day date,
    local_time timestamp default now(),
    instant timestamptz default now()
);
create table list (id int primary key, items jsonb not null default '[]');

-- Subscribers watch tables that few transactions write, since every commit there runs their queries again.
create table vault (id int primary key, balance int not null default 0);
-- Positions are taken under a lock, so they commit in order and a stream has no excuse to skip one.
create table counter as select 0 as position;
create function next_position() returns int language sql
    as 'update counter set position = position + 1 returning position';
create table journal (position int primary key default next_position(), transaction int not null);

create table litter (transaction int not null, preparable bool not null);
create function leave_litter() returns trigger language plpgsql as $$
begin
    perform set_config('app.litter', new.transaction::text, false), pg_advisory_lock_shared(7, 7);
    -- Postgres refuses to prepare a transaction that has done any of these.
    if not new.preparable then
        create temporary table if not exists scrap ();
        execute format('declare scrap_%s cursor with hold for select 1', new.transaction);
        listen scrap;
    end if;
    return null;
end $$;
create trigger leave_litter after insert on litter for each row execute function leave_litter();
create view leftover as select 0 as id, jsonb_build_array(
    coalesce(nullif(current_setting('app.litter', true), '')::int, 0),
    (to_regclass('pg_temp.scrap') is not null)::int,
    (select count(*) from pg_cursors where name like 'scrap%'),
    (select count(*) from pg_listening_channels() channel where channel = 'scrap'),
    (select count(*) from pg_locks where pid = pg_backend_pid() and (locktype, classid, objid) = ('advisory', 7, 7))
) as counts;
