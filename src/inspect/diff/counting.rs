//! Counts the real rows that one user gains and loses.

use super::{Comparison, Count, RowChange};
use crate::access::Access;
use crate::catalog::{Relation, RelationKind, SearchPath};
use crate::error::SqlResult;
use crate::inspect::{InspectError, ROW, condition};
use crate::policy::{Operation, Rights};
use crate::rewrite::{Request, Style};
use crate::upstream::read_all_rows;

/// The operations that act on rows which exist.
const COUNTED: [Operation; 3] = [Operation::Select, Operation::Update, Operation::Delete];

impl Comparison<'_> {
    /// The counts that are not zero, and whether the user's values make the rules differ.
    pub(super) async fn rows(
        &mut self,
        accesses: &[Access; 2],
        relation: &Relation,
    ) -> Result<(Vec<RowChange>, bool), InspectError> {
        let (mut changes, mut differ) = (Vec::new(), false);
        let is_view = relation.kind == RelationKind::View;
        for operation in COUNTED.into_iter().filter(|it| !is_view || *it == Operation::Select) {
            let count = match accesses.each_ref().map(|it| self.reached(it, relation, operation)) {
                [Ok(old), Ok(new)] if old == new => continue,
                [Ok(old), Ok(new)] => {
                    let is_in_both = old.is_some() && new.is_some();
                    let count = self.count(relation, [old, new]).await?;
                    // A view's SQL also changes with the fields of its tables.
                    differ |= is_in_both && (!is_view || count != Count::NONE);
                    count
                }
                [Err(_), Err(_)] if self.has_same_rules(accesses, relation, operation) => continue,
                [Err(refusal), _] | [_, Err(refusal)] => {
                    differ = true;
                    Count::Unknown { not_counted: refusal.message }
                }
            };
            changes.extend(Some(RowChange { operation, count }).filter(|it| it.count != Count::NONE));
        }
        Ok((changes, differ))
    }

    fn has_same_rules(&self, accesses: &[Access; 2], relation: &Relation, operation: Operation) -> bool {
        let [old, new] = accesses.each_ref().map(|it| self.row_rules(it, relation, Rights::READ.with(operation)));
        old == new
    }

    /// For a table a condition on the row, and for a view a query of its rows. None without the grant.
    fn reached(&self, access: &Access, relation: &Relation, operation: Operation) -> SqlResult<Option<String>> {
        let Some(table) =
            access.usable(relation).filter(|it| it.rights.allows(operation) && !access.identity.user.is_empty())
        else {
            return Ok(None);
        };
        let sql = if relation.kind == RelationKind::View {
            let request = Request::standalone(access, SearchPath::for_policies(), Style::Wire);
            self.rewriter.rewrite(request, &format!("SELECT FROM {}", relation.name.to_sql()))?.with_values(access)?
        } else {
            let passes = table.passes(operation.reaching());
            condition(&self.rewriter, access, &passes)?.with_values(access, &[])?
        };
        Ok(Some(sql.to_string()))
    }

    async fn count(&mut self, relation: &Relation, sides: [Option<String>; 2]) -> Result<Count, InspectError> {
        // A view's rows have no identity, so only the net change can be told.
        let sql = if relation.kind == RelationKind::View {
            let [old, new] = sides
                .map(|it| it.map_or_else(|| "0".to_owned(), |it| format!("(SELECT count(*) FROM ({it}) AS seen)")));
            format!("SELECT greatest(net, 0), greatest(-net, 0) FROM (SELECT {new} - {old} OFFSET 0) AS sides (net)")
        } else {
            let [old, new] = sides.map(|it| it.unwrap_or_else(|| "false".to_owned()));
            format!(
                "SELECT count(*) FILTER (WHERE later AND NOT earlier), count(*) FILTER (WHERE earlier AND NOT later) \
                 FROM (SELECT {old} IS TRUE, {new} IS TRUE FROM {} AS {ROW} OFFSET 0) AS sides (earlier, later)",
                relation.name.to_sql()
            )
        };
        if !self.counts.contains_key(&sql) {
            let count = match read_all_rows(self.client, &sql).await {
                Ok(rows) => {
                    let [gained, lost] =
                        [0, 1].map(|it| rows.first().and_then(|row| row.get(it)?.parse().ok()).unwrap_or_default());
                    Count::Known { gained, lost }
                }
                Err(error) if self.client.is_closed() => return Err(error.into()),
                Err(error) => Count::Unknown { not_counted: error.to_string() },
            };
            self.counts.insert(sql.clone(), count);
        }
        Ok(self.counts.get(&sql).cloned().unwrap_or(Count::NONE))
    }
}
