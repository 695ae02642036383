//! Tells which objects have changed, without reading them.
//!
//! DDL gives each catalog row that it touches a new `xmin`. So the sum of the hashes of an object's rows stands for the object,
//! and the sum of those for a whole catalog.

use std::collections::{BTreeSet, HashMap};

use tokio_postgres::{Error, GenericClient};

use crate::catalog::Oid;

/// What is read again when a stamp changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Affects {
    Relation,
    Type,
    Function,
    Header,
    AllTypes,
    /// Only for a stamp that was there before, and still is. Its name can stand in any definition.
    Everything,
}

struct Source {
    /// A catalog with its condition.
    rows: &'static str,
    /// The object that a row is about.
    owner: &'static str,
    stamp: &'static str,
    affects: Affects,
    summed_for: Sweep,
}

/// How much of the catalogs is summed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sweep {
    Nothing,
    /// Those that are cheap enough for every second.
    Small,
    /// Also what shows a new relation. That is no hurry, since none is open before a reload.
    NewRelations,
    /// Also those whose changes the server reports to the watch, or that change together with another.
    All,
}

const XMIN: &str = "pg_catalog.hash_array(ARRAY[xmin])";

const fn small(rows: &'static str, owner: &'static str, affects: Affects) -> Source {
    Source { rows, owner, stamp: XMIN, affects, summed_for: Sweep::Small }
}

const fn large(rows: &'static str, owner: &'static str, affects: Affects) -> Source {
    Source { summed_for: Sweep::All, ..small(rows, owner, affects) }
}

const fn names(rows: &'static str, stamp: &'static str) -> Source {
    Source { stamp, ..small(rows, "oid", Affects::Everything) }
}

/// Temporary objects are left out of the small ones, since every checked COPY makes some.
const SOURCES: [Source; 27] = [
    Source {
        summed_for: Sweep::NewRelations,
        ..small("pg_class WHERE relkind NOT IN ('i', 'I', 't') AND relpersistence <> 't'", "oid", Affects::Relation)
    },
    large("pg_attribute WHERE attnum > 0", "attrelid", Affects::Relation),
    large("pg_attrdef", "adrelid", Affects::Relation),
    large("pg_constraint", "conrelid", Affects::Relation),
    large("pg_index", "indrelid", Affects::Relation),
    large("pg_trigger", "tgrelid", Affects::Relation),
    large("pg_inherits", "inhrelid", Affects::Relation),
    large("pg_rewrite", "ev_class", Affects::Relation),
    // ALTER SEQUENCE ... OWNED BY writes this row too.
    small("pg_sequence", "seqrelid", Affects::Relation),
    small("pg_type WHERE typrelid = 0 AND typelem = 0", "oid", Affects::Type),
    large("pg_type WHERE typrelid <> 0 OR typelem <> 0", "oid", Affects::Type),
    small("pg_opclass WHERE oid >= 16384", "oid", Affects::AllTypes),
    small("pg_proc WHERE oid >= 16384", "oid", Affects::Function),
    // An admin can mark a built-in function as leakproof, or take that back.
    large("pg_proc WHERE oid < 16384", "oid", Affects::Function),
    small("pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e'", "objid", Affects::Function),
    small("pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'", "oid", Affects::Header),
    small("pg_operator WHERE oid >= 16384", "oid", Affects::Header),
    small("pg_db_role_setting", "setrole", Affects::Header),
    names("pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'", "hashname(nspname)"),
    names("pg_enum", "hashname(enumlabel)"),
    names("pg_operator WHERE oid >= 16384", "hashoid(oprnamespace)"),
    names("pg_collation WHERE oid >= 16384", XMIN),
    names("pg_ts_config WHERE oid >= 16384", XMIN),
    // A new cast can make an operator ambiguous, which is then printed with its schema.
    small("pg_cast", "0::oid", Affects::Everything),
    // What the account may do with every table follows from these two.
    small("pg_auth_members", "0::oid", Affects::Everything),
    Source {
        owner: "0::oid",
        ..names("pg_roles WHERE rolname = current_user", "hashtext(concat(rolname, rolsuper, rolinherit))")
    },
    // After a switch to another cluster, even the built-in objects may differ.
    Source {
        owner: "0::oid",
        ..names("pg_database WHERE datname = current_database()", "hashtext(concat(oid, version()))")
    },
];

#[derive(Default)]
pub struct Changes {
    pub relations: BTreeSet<Oid>,
    pub types: BTreeSet<Oid>,
    pub functions: BTreeSet<Oid>,
    pub header: bool,
    pub all_types: bool,
    pub everything: bool,
}

/// By the source's position.
#[derive(Default)]
pub struct Stamps(HashMap<usize, Stamped>);

#[derive(Default)]
struct Stamped {
    total: i64,
    by_owner: HashMap<Oid, i64>,
}

impl Stamps {
    /// The positions of the sources whose totals differ. The search path must hold only `pg_catalog`.
    pub async fn differing(&self, client: &impl GenericClient, sweep: Sweep) -> Result<Vec<usize>, Error> {
        let chosen = || SOURCES.iter().enumerate().filter(|(_, it)| it.summed_for <= sweep);
        if self.0.is_empty() {
            return Ok(chosen().map(|(position, _)| position).collect());
        }
        let sums: Vec<String> =
            chosen().map(|(_, it)| format!("(SELECT coalesce(sum({}), 0) FROM {})", it.stamp, it.rows)).collect();
        let totals: Vec<i64> =
            client.query_typed_one(&format!("SELECT ARRAY[{}]", sums.join(", ")), &[]).await?.try_get(0)?;
        let differs =
            |((position, _), total): &((usize, _), i64)| self.0.get(position).is_none_or(|it| it.total != *total);
        Ok(chosen().zip(totals).filter(differs).map(|((position, _), _)| position).collect())
    }

    /// What has changed, and the new stamps to `adopt` once that has been read.
    pub async fn changes(&self, client: &impl GenericClient) -> Result<(Changes, Self), Error> {
        let (mut changes, mut new) = (Changes { everything: self.0.is_empty(), ..Changes::default() }, Self::default());
        for position in self.differing(client, Sweep::All).await? {
            let Some(Source { rows, owner, stamp, affects, .. }) = SOURCES.get(position) else { continue };
            let sql = format!(
                "SELECT coalesce(array_agg(owner), '{{}}'), coalesce(array_agg(stamp), '{{}}') \
                 FROM (SELECT {owner}, sum({stamp}) FROM {rows} GROUP BY 1) stamps(owner, stamp)"
            );
            let row = client.query_typed_one(&sql, &[]).await?;
            let (owners, stamps): (Vec<Oid>, Vec<i64>) = (row.try_get(0)?, row.try_get(1)?);
            let now = Stamped { total: stamps.iter().sum(), by_owner: owners.into_iter().zip(stamps).collect() };
            if let Some(then) = self.0.get(&position) {
                changes.add(*affects, &then.by_owner, &now.by_owner);
            }
            new.0.insert(position, now);
        }
        Ok((changes, new))
    }

    pub fn adopt(&mut self, new: Self) {
        self.0.extend(new.0);
    }
}

impl Changes {
    fn add(&mut self, affects: Affects, then: &HashMap<Oid, i64>, now: &HashMap<Oid, i64>) {
        let new_or_changed = now.iter().filter(|(oid, stamp)| then.get(oid) != Some(stamp)).map(|(oid, _)| *oid);
        let mut differing = new_or_changed.chain(then.keys().copied().filter(|oid| !now.contains_key(oid)));
        match affects {
            Affects::Relation => self.relations.extend(differing),
            Affects::Type => self.types.extend(differing),
            Affects::Function => self.functions.extend(differing),
            Affects::Header => self.header = true,
            Affects::AllTypes => self.all_types = true,
            Affects::Everything => {
                self.everything |= differing.any(|it| then.contains_key(&it) && now.contains_key(&it))
            }
        }
    }
}
