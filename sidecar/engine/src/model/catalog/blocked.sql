-- The relations that a read would have to wait for: those that another session has locked against readers or
-- is waiting to, the views over them, and the tables whose indexes or partitions they are.
WITH RECURSIVE blocked (oid) AS (
  SELECT relation FROM pg_catalog.pg_locks
  WHERE locktype = 'relation' AND mode = 'AccessExclusiveLock' AND pid IS DISTINCT FROM pg_backend_pid()
    AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())
  UNION SELECT dependent.oid FROM blocked b, LATERAL (
    SELECT r.ev_class FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_rewrite r ON r.oid = d.objid
    WHERE d.classid = 'pg_catalog.pg_rewrite'::regclass AND d.refclassid = 'pg_catalog.pg_class'::regclass
      AND d.refobjid = b.oid
    UNION ALL SELECT indrelid FROM pg_catalog.pg_index WHERE indexrelid = b.oid
    UNION ALL SELECT inhparent FROM pg_catalog.pg_inherits WHERE inhrelid = b.oid) dependent (oid)
)
SELECT coalesce(json_agg(oid::int8), '[]')::text FROM blocked
