-- $1: the schemas, $2: the names of functions, both as JSON arrays. $3: whether to replace all but ASCII in
-- comments. It must lock no user's table or view.
WITH RECURSIVE spaces AS (
  SELECT oid, nspname FROM pg_catalog.pg_namespace WHERE nspname IN (SELECT json_array_elements_text($1::json))
), relations AS (
  SELECT c.oid, c.relnamespace, s.nspname, c.relname, c.relkind, c.relrowsecurity, c.relispartition, c.relhasrules
  FROM pg_catalog.pg_class c JOIN spaces s ON s.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f')
), usable_roles AS MATERIALIZED (
  SELECT oid FROM pg_catalog.pg_roles WHERE pg_has_role(session_user, oid, 'MEMBER') ORDER BY rolname <> current_user
), functions AS (
  SELECT p.oid, s.nspname, p.proname, p.provolatile, p.proretset, p.prorettype, p.provariadic,
         p.pronargdefaults, p.proargnames, p.proargmodes, p.proargtypes::oid[] AS argument_types
  FROM pg_catalog.pg_proc p JOIN spaces s ON s.oid = p.pronamespace
  WHERE p.prokind = 'f' AND p.proname IN (SELECT json_array_elements_text($2::json))
), used_types (oid) AS (
  SELECT a.atttypid FROM pg_catalog.pg_attribute a JOIN relations r ON r.oid = a.attrelid WHERE a.attnum > 0
  UNION SELECT unnest(argument_types || prorettype) FROM functions
  UNION SELECT greatest(t.typbasetype, t.typelem) FROM pg_catalog.pg_type t JOIN used_types u ON u.oid = t.oid
), beneath (root, oid) AS (
  -- Each relation, its partitions and children, and what it is a view of.
  SELECT oid, oid FROM relations
  UNION SELECT b.root, below.oid FROM beneath b, LATERAL (
    SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = b.oid
    UNION ALL SELECT d.refobjid FROM pg_catalog.pg_rewrite w
      JOIN pg_catalog.pg_class v ON v.oid = w.ev_class AND v.relkind = 'v'
      JOIN pg_catalog.pg_depend d ON d.classid = 'pg_catalog.pg_rewrite'::regclass AND d.objid = w.oid
      WHERE w.ev_class = b.oid AND d.refclassid = 'pg_catalog.pg_class'::regclass) below (oid)
), planner_uses (relid, attnum, usage) AS (
  -- Stored expressions are searched as text, because printing one with its column names would lock the table.
  SELECT indrelid, found[1]::int2, 'predicate' FROM pg_catalog.pg_index, regexp_matches(
    regexp_replace(indpred::text, '[{]NULLTEST :arg [{]VAR [^}]*', '', 'g'), ':varattno ([0-9]+)', 'g') found
  UNION SELECT conrelid, unnest(conkey), 'predicate' FROM pg_catalog.pg_constraint
    WHERE contype = 'c' AND conislocal AND conrelid IN (
      SELECT i.inhrelid FROM pg_catalog.pg_inherits i JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid
      WHERE NOT c.relispartition)
  UNION SELECT partrelid, unnest(partattrs::int2[]), 'partition' FROM pg_catalog.pg_partitioned_table
  UNION SELECT indrelid, unnest(indkey::int2[]), 'btree'
    FROM pg_catalog.pg_index i JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid JOIN pg_catalog.pg_am m ON m.oid = c.relam
    WHERE m.amname = 'btree'
), column_uses AS (
  -- A view may rename a column, so its dates and enums are also matched by type.
  SELECT own.attrelid, own.attnum, json_agg(DISTINCT u.usage) AS list
  FROM planner_uses u
  JOIN beneath b ON b.oid = u.relid
  JOIN relations r ON r.oid = b.root
  JOIN pg_catalog.pg_attribute a ON (a.attrelid, a.attnum) = (u.relid, u.attnum)
  JOIN pg_catalog.pg_type t ON t.oid = a.atttypid
  JOIN pg_catalog.pg_attribute own ON own.attrelid = b.root
    AND (own.attname = a.attname OR r.relkind = 'v' AND own.atttypid = a.atttypid AND t.typcategory IN ('D', 'E'))
  GROUP BY own.attrelid, own.attnum
), user_code (root, function, event, is_before, is_trigger) AS (
  -- The user's functions that run for each written row. The bits of tgtype: 1 row, 2 before, 4 insert, 16 update, 64 instead.
  SELECT b.root, g.tgfoid, e.event, g.tgtype & 66 <> 0, true
  FROM beneath b JOIN pg_catalog.pg_trigger g ON g.tgrelid = b.oid, (VALUES (4, 'insert'), (16, 'update')) e (bit, event)
  WHERE NOT g.tgisinternal AND NOT g.tginitdeferred AND g.tgtype & 1 <> 0 AND g.tgtype & e.bit <> 0
  UNION SELECT b.root, p.oid, 'insert', true, false
  FROM beneath b, LATERAL (
    SELECT tableoid, oid FROM pg_catalog.pg_attrdef WHERE adrelid = b.oid
    UNION ALL SELECT tableoid, oid FROM pg_catalog.pg_constraint WHERE conrelid = b.oid AND contype = 'c') user_of
  JOIN pg_catalog.pg_depend d ON (d.classid, d.objid) = (user_of.tableoid, user_of.oid)
  JOIN pg_catalog.pg_proc p ON d.refclassid = 'pg_catalog.pg_proc'::regclass AND p.oid = d.refobjid
  WHERE p.provolatile <> 'i' AND p.probin IS NULL
), row_code AS (
  SELECT u.root, json_agg(json_build_object(
    'on_update', u.event = 'update', 'is_before', u.is_before, 'is_trigger', u.is_trigger,
    'volatile', p.provolatile = 'v', 'selects', 'select' = ANY (words), 'names_table', lower(r.relname) = ANY (words),
    'names_columns', ARRAY(SELECT attnum FROM pg_catalog.pg_attribute WHERE attrelid = u.root AND lower(attname) = ANY (words)),
    'returns_only_new', l.lanname = 'plpgsql' AND p.prosrc !~* '[[:<:]]return[[:>:]](?![[:space:]]+new[[:space:]]*;)')) AS list
  FROM user_code u JOIN relations r ON r.oid = u.root JOIN pg_catalog.pg_proc p ON p.oid = u.function
  JOIN pg_catalog.pg_language l ON l.oid = p.prolang, regexp_split_to_array(lower(p.prosrc), '[^[:alnum:]_]+') words
  GROUP BY u.root
), comments AS (
  SELECT classoid = 'pg_catalog.pg_proc'::regclass AS on_function, objoid, objsubid,
         CASE WHEN $3::bool THEN regexp_replace(description, E'[^\\x01-\\x7f]', '?', 'g') ELSE description END AS description
  FROM pg_catalog.pg_description
  WHERE classoid IN ('pg_catalog.pg_class'::regclass, 'pg_catalog.pg_proc'::regclass)
    AND objoid = ANY (ARRAY(SELECT oid FROM relations UNION ALL SELECT oid FROM functions))
), columns AS (
  SELECT a.attrelid, json_agg(json_build_object(
    'number', a.attnum, 'name', a.attname, 'type', a.atttypid::int8, 'not_null', a.attnotnull,
    'generated', a.attgenerated <> '' OR a.attidentity = 'a', 'identity', a.attidentity <> '',
    -- Without the table's id, pg_get_expr takes no lock.
    'default', CASE WHEN a.attgenerated = '' THEN pg_get_expr(d.adbin, 0) END,
    'modified_type', CASE WHEN a.atttypmod >= 0 THEN format_type(a.atttypid, a.atttypmod) ELSE
      (SELECT format_type(typbasetype, typtypmod) FROM pg_catalog.pg_type WHERE oid = a.atttypid AND typtypmod >= 0) END,
    'loose_collation', (SELECT oid::regcollation::text FROM pg_catalog.pg_collation
                        WHERE oid = a.attcollation AND NOT collisdeterministic),
    'uses', coalesce(u.list, '[]'), 'comment', m.description) ORDER BY a.attnum) AS list, bool_or(a.attacl IS NOT NULL) AS granted
  FROM pg_catalog.pg_attribute a
  JOIN relations r ON r.oid = a.attrelid
  LEFT JOIN column_uses u ON (u.attrelid, u.attnum) = (a.attrelid, a.attnum)
  LEFT JOIN pg_catalog.pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
  LEFT JOIN comments m ON (m.objoid, m.objsubid) = (a.attrelid, a.attnum) AND NOT m.on_function
  WHERE a.attnum > 0 AND NOT a.attisdropped
  GROUP BY a.attrelid
), constraints AS (
  SELECT conrelid, json_agg(json_build_object(
    'oid', oid::int8, 'name', conname, 'kind', contype, 'columns', conkey, 'target', confrelid::int8,
    -- Postgres 15 added this column.
    'nulls_equal', contype = 'u' AND (SELECT to_jsonb(i) @> '{"indnullsnotdistinct": true}'
                                      FROM pg_catalog.pg_index i WHERE indexrelid = conindid),
    'target_columns', coalesce(confkey, '{}')) ORDER BY oid) AS list
  FROM pg_catalog.pg_constraint WHERE contype IN ('p', 'u', 'f') GROUP BY conrelid
), partition_keys AS (
  -- The foreign keys from or to a partition, as if they joined the partitioned tables.
  SELECT holder, json_agg(json_build_object(
    'oid', k.oid::int8, 'name', conname, 'kind', 'f', 'nulls_equal', false, 'on_partition', true, 'target', target::int8,
    'columns', ARRAY(SELECT above.attnum FROM unnest(conkey) WITH ORDINALITY n (attnum, place)
      JOIN pg_catalog.pg_attribute a ON (a.attrelid, a.attnum) = (conrelid, n.attnum)
      JOIN pg_catalog.pg_attribute above ON (above.attrelid, above.attname) = (holder, a.attname) ORDER BY place),
    'target_columns', ARRAY(SELECT above.attnum FROM unnest(confkey) WITH ORDINALITY n (attnum, place)
      JOIN pg_catalog.pg_attribute a ON (a.attrelid, a.attnum) = (confrelid, n.attnum)
      JOIN pg_catalog.pg_attribute above ON (above.attrelid, above.attname) = (target, a.attname) ORDER BY place)
    ) ORDER BY k.oid) AS list
  FROM pg_catalog.pg_constraint k, coalesce(pg_partition_root(conrelid)::oid, conrelid) holder,
       coalesce(pg_partition_root(confrelid)::oid, confrelid) target
  WHERE contype = 'f' AND conparentid = 0 AND (holder, target) <> (conrelid, confrelid)
  GROUP BY holder
)
SELECT json_build_object(
  'schemas', ARRAY(SELECT nspname FROM spaces),
  'tables', (SELECT coalesce(json_agg(json_build_object(
    'oid', r.oid::int8, 'schema', r.nspname, 'name', r.relname, 'kind', r.relkind,
    'row_security', r.relrowsecurity,
    'internal', r.relispartition OR r.oid IN (
      SELECT objid FROM pg_catalog.pg_depend WHERE classid = 'pg_catalog.pg_class'::regclass AND deptype = 'e'),
    'readable', has_table_privilege(r.oid, 'SELECT') AND has_schema_privilege(r.relnamespace, 'USAGE'),
    -- 28 is update, insert and delete. Asking which of them a view takes would lock the view.
    'commands', CASE WHEN r.relkind = 'm' THEN 0 ELSE 28 END,
    'has_rules', r.relhasrules, 'row_code', coalesce(x.list, '[]'),
    'partition_keys', coalesce(p.list, '[]'),
    'unique_indexes', (SELECT coalesce(json_agg((indkey::int2[])[0:indnkeyatts - 1]), '[]') FROM pg_catalog.pg_index
                       WHERE indrelid = r.oid AND indisunique AND indisvalid AND indpred IS NULL),
    'granted', EXISTS (SELECT FROM usable_roles u WHERE has_schema_privilege(u.oid, r.relnamespace, 'USAGE') AND (
      has_any_column_privilege(u.oid, r.oid, 'SELECT, INSERT, UPDATE') OR has_table_privilege(u.oid, r.oid, 'DELETE'))),
    'column_grants', coalesce(c.granted, false),
    'triggers', r.relhasrules OR r.oid IN (SELECT tgrelid FROM pg_catalog.pg_trigger WHERE NOT tgisinternal),
    'cascades', r.oid IN (SELECT confrelid FROM pg_catalog.pg_constraint
                          WHERE confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')),
    'comment', m.description, 'columns', coalesce(c.list, '[]'), 'constraints', coalesce(k.list, '[]'))), '[]')
    FROM relations r
    LEFT JOIN columns c ON c.attrelid = r.oid
    LEFT JOIN row_code x ON x.root = r.oid
    LEFT JOIN partition_keys p ON p.holder = r.oid
    LEFT JOIN constraints k ON k.conrelid = r.oid
    LEFT JOIN comments m ON (m.objoid, m.objsubid) = (r.oid, 0) AND NOT m.on_function),
  'functions', (SELECT coalesce(json_agg(json_build_object(
    'schema', nspname, 'name', proname, 'volatile', provolatile = 'v', 'returns_set', proretset,
    'returns', prorettype::int8, 'variadic', provariadic <> 0, 'defaults', pronargdefaults,
    'argument_types', argument_types::int8[],
    'argument_names', ARRAY(SELECT name FROM unnest(proargnames, proargmodes) AS a (name, mode)
                            WHERE name IS NOT NULL AND coalesce(mode, 'i') IN ('i', 'b', 'v')),
    'comment', m.description)), '[]')
    FROM functions f LEFT JOIN comments m ON m.objoid = f.oid AND m.on_function),
  'types', (SELECT coalesce(json_agg(json_build_object(
    'oid', t.oid::int8, 'schema', n.nspname, 'name', t.typname, 'kind', t.typtype, 'base', t.typbasetype::int8,
    'element', CASE WHEN t.typinput = 'pg_catalog.array_in'::regproc THEN t.typelem::int8 ELSE 0 END,
    'array', t.typarray::int8, 'binary', t.typsend <> 0 AND t.typreceive <> 0 AND t.typtype IN ('b', 'e', 'r'),
    'immutable_input', (SELECT provolatile = 'i' FROM pg_catalog.pg_proc WHERE oid = t.typinput),
    'operators', ARRAY(SELECT DISTINCT oprname FROM pg_catalog.pg_operator
      WHERE t.typtype = 'b' AND n.nspname <> 'pg_catalog' AND oprleft = t.oid AND oprnamespace = t.typnamespace),
    'extremes', (SELECT s.nspname FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace s ON s.oid = p.pronamespace
      WHERE p.proname = 'max' AND p.prokind = 'a' AND p.pronargs = 1 AND p.proargtypes[0] IN (
        SELECT CASE t.typtype WHEN 'e' THEN 'anyenum'::regtype::oid WHEN 'c' THEN 'record'::regtype::oid ELSE t.oid END
        UNION ALL SELECT casttarget FROM pg_catalog.pg_cast WHERE castsource = t.oid AND castcontext = 'i')
      ORDER BY p.proargtypes[0] <> t.oid, p.oid LIMIT 1),
    'sortable', t.typtype <> 'b' OR EXISTS (
      SELECT FROM pg_catalog.pg_opclass o JOIN pg_catalog.pg_am m ON m.oid = o.opcmethod
      WHERE m.amname = 'btree' AND o.opcdefault AND (o.opcintype = t.oid OR o.opcintype IN (
        SELECT casttarget FROM pg_catalog.pg_cast WHERE castsource = t.oid AND castcontext = 'i' AND castmethod = 'b'))),
    'table', coalesce((SELECT c.oid::int8 FROM pg_catalog.pg_class c WHERE c.oid = t.typrelid AND c.relkind <> 'c'), 0)
    )), '[]')
    FROM pg_catalog.pg_type t JOIN pg_catalog.pg_namespace n ON n.oid = t.typnamespace
    WHERE t.oid = ANY (ARRAY(SELECT oid FROM used_types)))
)::text
