//! Has the server print stored expressions as SQL. That can wait for a lock, or fail because something was just dropped, so
//! each object stands alone: it has a transaction of its own, and a failure concerns no other.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use base64::Engine;
use futures_util::future::join_all;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use super::objects::{Objects, READABLE_ENCODING, Update};
use crate::catalog::{Oid, Relation, Unread};

/// Far below any sensible `deadlock_timeout`, so that Rowgate has left before a migration could find it in a cycle.
const SETUP: &str = "SET TRANSACTION READ ONLY; SET LOCAL lock_timeout = '20ms'; SET LOCAL search_path = ''; \
    SET LOCAL datestyle = ISO; SET LOCAL extra_float_digits = 1; SET LOCAL jit = off";
const BATCH: usize = 500;
/// How many queries are sent before the first answer is awaited.
const PIPELINE: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Defaults,
    FunctionText,
    View,
    IndexKeys,
    /// `BEGIN ATOMIC` or `RETURN`.
    ParsedFunction,
}

impl Part {
    fn takes_locks(self) -> bool {
        !matches!(self, Self::Defaults | Self::FunctionText)
    }

    /// An array of texts about `wanted.oid`.
    fn sql(self) -> &'static str {
        match self {
            // A default has no columns, so `pg_get_expr` needs no relation, and locks none.
            Self::Defaults => {
                "(SELECT json_object_agg(attnum, CASE WHEN attidentity <> '' \
                   THEN (SELECT format('nextval(%L::regclass)', objid::regclass) FROM pg_depend WHERE deptype = 'i' \
                         AND refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum \
                         AND classid = 'pg_class'::regclass LIMIT 1) \
                   ELSE pg_get_expr(coalesce((SELECT adbin FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum), \
                                             (SELECT typdefaultbin FROM pg_type WHERE oid = atttypid)), 0) END) \
                 FROM pg_attribute WHERE attrelid = wanted.oid AND attnum > 0 AND attgenerated = '' AND NOT attisdropped)"
            }
            Self::FunctionText | Self::ParsedFunction => "json_build_object('sql', pg_get_functiondef(wanted.oid))",
            Self::View => {
                "(SELECT json_build_object('sql', pg_get_viewdef(ev_class), 'revision', xmin::text, \
                   'updatable', (pg_relation_is_updatable(ev_class, false) & 16 = 16)::text) \
                 FROM pg_rewrite WHERE ev_class = wanted.oid AND ev_type = '1')"
            }
            Self::IndexKeys => {
                "(SELECT json_object_agg(place || ' ' || n, pg_get_indexdef(indexrelid, n + 1, true)) \
                 FROM (SELECT row_number() OVER (ORDER BY indexrelid) - 1 AS place, indexrelid, indnkeyatts \
                       FROM pg_index WHERE indrelid = wanted.oid AND indisvalid) i, generate_series(0, indnkeyatts - 1) n)"
            }
        }
    }
}

/// The texts of one part of one object, each by a key that the part's query gives.
type Texts = BTreeMap<String, Option<String>>;

/// The parts that are still to be read, each with why.
#[derive(Default)]
pub struct Pending(BTreeMap<(Part, Oid), Unread>);

impl Pending {
    /// Notes the parts that the new objects lack.
    pub fn add(&mut self, update: &Update) {
        let changes = &update.changes;
        self.0.retain(|(part, oid), _| {
            let is_function = matches!(part, Part::FunctionText | Part::ParsedFunction);
            !changes.everything && !if is_function { &changes.functions } else { &changes.relations }.contains(oid)
        });
        for relation in &update.relations {
            let lacking = [
                (Part::Defaults, relation.columns.iter().any(|it| it.default_sql.is_some())),
                (Part::View, relation.view.is_some()),
                (Part::IndexKeys, relation.indexes.iter().flatten().flat_map(|it| &it.keys).any(String::is_empty)),
            ];
            self.0.extend(
                lacking.iter().filter(|(_, lacks)| *lacks).map(|(part, _)| ((*part, relation.oid), Unread::Locked)),
            );
        }
        for (function, is_parsed) in update.functions.iter().filter(|(it, _)| it.lacks_definition()) {
            self.0.insert(
                (if *is_parsed { Part::ParsedFunction } else { Part::FunctionText }, function.oid),
                Unread::Locked,
            );
        }
    }

    /// Why the relation cannot be used in full. An index that is not known only makes the rewriter more careful.
    pub fn about(&self, relation: Oid) -> Option<&Unread> {
        [Part::View, Part::Defaults].into_iter().find_map(|part| self.0.get(&(part, relation)))
    }

    /// Returns how many parts were tried. What failed before is tried only `with_faulty`.
    pub async fn read(&mut self, client: &Client, objects: &mut Objects, with_faulty: bool) -> Result<usize, Error> {
        let due = self.0.iter().filter(|(_, why)| with_faulty || **why == Unread::Locked).map(|(job, _)| *job);
        let (mut alone, free): (Vec<_>, Vec<_>) = due.partition(|(part, _)| part.takes_locks());
        if !alone.is_empty() {
            let locked = locked_relations(client).await?;
            alone.retain(|(part, oid)| *part == Part::ParsedFunction || !reaches(objects, *oid, &locked));
        }
        let tried = alone.len() + free.len();
        for batch in free.chunk_by(|a, b| a.0 == b.0).flat_map(|it| it.chunks(BATCH)) {
            match fetch(client, batch).await {
                Ok(found) => batch.iter().zip(found).for_each(|(job, texts)| self.settle(objects, *job, Ok(texts))),
                Err(error) if error.as_db_error().is_some() => alone.extend(batch),
                Err(error) => return Err(error),
            }
        }
        for jobs in alone.chunks(PIPELINE) {
            for (job, outcome) in jobs.iter().zip(join_all(jobs.chunks(1).map(|it| fetch(client, it))).await) {
                let outcome = match outcome {
                    Ok(mut found) => Ok(found.pop().unwrap_or_default()),
                    Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Err(Unread::Locked),
                    Err(error) => {
                        Err(Unread::Faulty(error.as_db_error().map(|it| it.message().to_owned()).ok_or(error)?))
                    }
                };
                self.settle(objects, *job, outcome);
            }
        }
        Ok(tried)
    }

    fn settle(&mut self, objects: &mut Objects, (part, oid): (Part, Oid), outcome: Result<Texts, Unread>) {
        match outcome.and_then(|texts| fill_in(objects, part, oid, &texts)) {
            Ok(()) => self.0.remove(&(part, oid)),
            Err(why) => self.0.insert((part, oid), why),
        };
    }
}

/// Those on which someone holds or awaits the one lock that would keep a reader out.
async fn locked_relations(client: &Client) -> Result<HashSet<Oid>, Error> {
    let sql = "SELECT ARRAY(SELECT relation FROM pg_catalog.pg_locks l, pg_catalog.pg_database d WHERE d.oid = l.database \
        AND datname = pg_catalog.current_database() AND locktype = 'relation' AND mode = 'AccessExclusiveLock')";
    Ok(client.query_typed_one(sql, &[]).await?.try_get::<_, Vec<Oid>>(0)?.into_iter().collect())
}

/// Whether the relation, or one that it reads through views, is among these.
fn reaches(objects: &Objects, relation: Oid, locked: &HashSet<Oid>) -> bool {
    let (mut seen, mut next) = (HashSet::new(), vec![relation]);
    while let Some(oid) = next.pop().filter(|_| !locked.is_empty()) {
        if seen.insert(oid) {
            next.extend(
                objects.relations.get(&oid).and_then(|it| it.view.as_ref()).into_iter().flat_map(|it| &it.reads),
            );
        }
    }
    !seen.is_disjoint(locked)
}

/// The jobs are all for one part. The statements of one simple query share a transaction, which ends with it.
async fn fetch(client: &Client, jobs: &[(Part, Oid)]) -> Result<Vec<Texts>, Error> {
    let oids: Vec<String> = jobs.iter().map(|(_, oid)| oid.to_string()).collect();
    let sql = format!(
        "{SETUP}; SELECT encode(convert_to({}::text, {READABLE_ENCODING}), 'base64') \
         FROM unnest('{{{}}}'::oid[]) WITH ORDINALITY wanted(oid, place) ORDER BY wanted.place",
        jobs.first().map_or("", |(part, _)| part.sql()),
        oids.join(",")
    );
    let decode = |text: &str| {
        let bytes = base64::engine::general_purpose::STANDARD.decode(text.replace('\n', "")).ok()?;
        serde_json::from_str(&String::from_utf8_lossy(&bytes)).ok()
    };
    let texts = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).and_then(decode).unwrap_or_default()),
        _ => None,
    };
    Ok(client.simple_query(&sql).await?.iter().filter_map(texts).collect())
}

/// A text that is missing or newer than the object means that the object has changed again. The next look finds that.
fn fill_in(objects: &mut Objects, part: Part, oid: Oid, texts: &Texts) -> Result<(), Unread> {
    let text = |key: &str| texts.get(key).cloned().flatten().ok_or(Unread::Locked);
    // It goes back to the server as SQL, so it must not have lost a byte.
    let exact = |key: &str| match text(key)? {
        lossy if lossy.contains(char::REPLACEMENT_CHARACTER) => Err(Unread::Faulty("it is not valid UTF-8".to_owned())),
        text => Ok(text),
    };
    if let Part::FunctionText | Part::ParsedFunction = part {
        let definition = text("sql")?;
        objects
            .functions
            .get_mut(&oid)
            .into_iter()
            .for_each(|it| Arc::make_mut(it).definition = Some(definition.clone()));
        return Ok(());
    }
    let Some(Relation { columns, view, indexes, .. }) = objects.relations.get_mut(&oid).map(Arc::make_mut) else {
        return Ok(());
    };
    match (part, view) {
        (Part::View, Some(view)) if text("revision")? == view.revision.to_string() => {
            (view.sql, view.updatable) = (exact("sql")?, text("updatable")? == "true");
        }
        (Part::View, _) => return Err(Unread::Locked),
        (Part::IndexKeys, _) => {
            for (place, index) in indexes.iter_mut().flatten().enumerate() {
                for (position, key) in index.keys.iter_mut().enumerate().filter(|(_, it)| it.is_empty()) {
                    *key = text(&format!("{place} {position}"))?;
                }
            }
        }
        _ => {
            for column in columns.iter_mut().filter(|it| it.default_sql.is_some()) {
                let key = column.number.to_string();
                // A partition has its parent's identity column, and no sequence of its own.
                column.default_sql = if texts.get(&key) == Some(&None) { None } else { Some(exact(&key)?) };
            }
        }
    }
    Ok(())
}
