-- The sequences that the defaults of the tables in $1 call, and the tables that own the sequences in $1.
SELECT d.refobjid FROM pg_attrdef f JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = f.oid
WHERE f.adrelid = ANY ($1) AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> f.adrelid
UNION
SELECT d.refobjid FROM pg_sequence s JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = s.seqrelid
WHERE s.seqrelid = ANY ($1) AND d.refclassid = 'pg_class'::regclass
