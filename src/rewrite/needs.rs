//! What later parts of a statement ask of earlier ones.
//!
//! A table's subquery is written when FROM is walked, before WHERE shows what it must offer. So the walker notes
//! what it lacked and starts over. Needs only grow, so the passes end.

use std::collections::{BTreeMap, BTreeSet};

use super::facts::Part;
use crate::error::{SqlError, SqlResult};

/// A pass adds all the needs that it finds, so few statements take more than two.
const MAX_PASSES: usize = 12;

/// A column that a table's subquery carries for Rowgate's own use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extra {
    /// Whether the row passes the policies.
    Passes,
    Value(Part),
    /// For a type that GROUP BY cannot compare.
    Text(Part),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SourceNeed {
    Extra(Extra),
    /// The value must not be available before the row has passed.
    Fence(Part),
    /// No condition may move into the subquery.
    Barrier,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Something can fail, so each policy must stay at its table's scan and not turn into a join.
    Seal,
    /// Some table is filtered, so it matters where an error is raised.
    HasFilteredTable,
    /// The statement's only table is filtered in a subquery that is planned by itself, in place of guards.
    FilterFirst,
    /// Every filtered table gets a fence, if only an empty one, so that what may be computed at its scan is not.
    FenceAll,
    /// No condition may move into the subquery of any filtered table.
    BarrierOnAll,
    /// A write's target is filtered, and nothing can keep a condition from its scan.
    FilteredTarget,
    /// No EXISTS or IN may turn into a join, so that no key inside one is copied to a write's target.
    Subplans,
    /// `*` must be spelled out, so merged join columns need a name.
    NameJoins,
    /// The statement looks at which columns in the catalog are dropped.
    DroppedColumns,
    /// The FROM item must be printed under a name of Rowgate's.
    Rename(usize),
    /// The parameter's uses disagree on its type.
    DistrustParameter(usize),
}

#[derive(Debug, Default)]
pub struct Needs {
    general: BTreeSet<Need>,
    sources: BTreeMap<usize, BTreeSet<SourceNeed>>,
    /// Those that this pass asked about and went on without.
    missed: BTreeSet<Need>,
    outdated: bool,
}

impl Needs {
    pub fn has(&mut self, need: Need) -> bool {
        let has = self.general.contains(&need);
        if !has {
            self.missed.insert(need);
        }
        has
    }

    pub fn add(&mut self, need: Need) {
        self.outdated |= self.general.insert(need) && self.missed.contains(&need);
    }

    pub fn of_source(&self, source: usize) -> impl Iterator<Item = SourceNeed> {
        self.sources.get(&source).into_iter().flatten().copied()
    }

    pub fn ask(&mut self, source: usize, need: SourceNeed) {
        self.outdated |= self.sources.entry(source).or_default().insert(need);
    }

    pub fn is_outdated(&self) -> bool {
        self.outdated
    }

    /// Whether the pass that just ended had all that it needed. Prepares the next one.
    fn settled(&mut self) -> bool {
        self.missed.clear();
        !std::mem::take(&mut self.outdated)
    }
}

/// Repeats `pass` until one has had all that it needed, and returns what that one made.
pub fn until_settled<T>(mut pass: impl FnMut(Needs) -> SqlResult<(Needs, T)>) -> SqlResult<T> {
    let mut needs = Needs::default();
    for _ in 0..MAX_PASSES {
        let scope = super::memory::Scope::new();
        let made;
        (needs, made) = pass(needs)?;
        if needs.settled() {
            scope.keep();
            return Ok(made);
        }
    }
    Err(SqlError::internal("its rewrite did not settle"))
}
