-- The open transactions of every sidecar of this database, and whoever blocks them. No statement's
-- text leaves Postgres: BEGIN carries the session variables.
with open as (
  select *,
    -- A pooled backend soon serves another transaction, so the id also says when this one began.
    pid || '-' || left(md5(extract(epoch from xact_start)::text), 6) as id,
    application_name like 'graphql-tx/%' as ours,
    case when wait_event_type = 'Lock' then pg_blocking_pids(pid) else '{}' end as blockers,
    -- `Connection::end` sends one command ahead of the ending.
    state = 'active' and query ~* '^([^;]*;\s*)?(COMMIT|PREPARE TRANSACTION)' as ending
  from pg_stat_activity
  where datname = current_database() and xact_start is not null and pid <> pg_backend_pid()
), shown as (
  select * from open where ours or pid in (select unnest(blockers) from open where ours)
), locked as (
  select pid, array_agg(distinct relation::regclass::text) as tables
  from pg_locks join pg_class on pg_class.oid = relation and relkind in ('r', 'p')
  where granted and mode not in ('AccessShareLock', 'SIReadLock') and pid in (select pid from shown)
  group by pid
)
select coalesce(json_agg(json_build_object(
  'id', id,
  'pid', pid,
  'pod', case when ours then substr(application_name, length('graphql-tx/') + 1) end,
  'application', application_name,
  'ageSeconds', round(extract(epoch from clock_timestamp() - xact_start)::numeric, 3),
  'state', case
    when ending then 'committing'
    when wait_event_type = 'Lock' then 'blocked'
    when state = 'active' then 'running'
    when state = 'idle in transaction (aborted)' then 'failed'
    else 'idle'
  end,
  'blockedBy', array(
    select distinct case when blocker = 0 then 'prepared' else coalesce(other.id, blocker::text) end
    from unnest(shown.blockers) as blocker left join open as other on other.pid = blocker
  ),
  'lockedTables', coalesce(tables, '{}'),
  -- $1 is the id of a transaction to abort, or null.
  'aborted', case when ours and not ending and $1 in (id, pid::text) then pg_terminate_backend(pid) else false end
) order by xact_start), '[]')::text
from shown left join locked using (pid)
