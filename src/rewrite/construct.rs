//! Constructs in a policy's SQL: a subquery, or arrays of values that the proxy has cached.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::query::table_of;
use super::scope::Item;
use super::walker::{Author, Walker};
use super::{build, parse};
use crate::catalog::Oid;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;
use crate::policy::Placeholder;

impl<'a> Walker<'a> {
    pub fn construct_named(&self, table: &pb::RangeVar) -> Option<usize> {
        let constructs = &self.access.rules.policy.constructs;
        (self.author == Author::Policy && table.schemaname.is_empty())
            .then(|| constructs.keys().position(|it| it.eq_ignore_ascii_case(&table.relname)))?
    }

    /// Its columns, if its values are to come from the cache.
    fn cached_columns(&self, id: usize) -> Option<&'a [(String, Oid)]> {
        self.access
            .rules
            .cached_constructs
            .get(&id)
            .filter(|_| !self.request.inlines_all_constructs && !self.request.inlined_constructs.contains(&id))
            .map(Vec::as_slice)
    }

    pub fn construct_array_type(&self, id: usize, column: usize) -> SqlResult<pb::TypeName> {
        let array =
            self.cached_columns(id).and_then(|it| self.catalog.type_of(self.catalog.array_type(it.get(column)?.1)?));
        array
            .map(|it| build::type_name(&[&it.name.schema, &it.name.name]))
            .ok_or_else(|| SqlError::internal("a construct's column was lost"))
    }

    pub fn construct_item(&mut self, node: &mut Node, id: usize) -> SqlResult<Item<'a>> {
        let (name, construct) = self
            .access
            .rules
            .policy
            .constructs
            .get_index(id)
            .ok_or_else(|| SqlError::internal("a construct was lost"))?;
        if self.open_constructs.contains(&id) {
            return Err(SqlError::new(
                sqlstate::INVALID_RECURSION,
                format!("constructs form a cycle through \"{name}\""),
            ));
        }
        let mut query = match self.cached_columns(id) {
            Some(columns) => {
                let unnest = |(column, (name, _)): (usize, &(String, Oid))| {
                    format!(
                        "pg_catalog.unnest(${}) AS {}",
                        Placeholder::number_of_construct(id, column),
                        quote_name(name)
                    )
                };
                parse::one(&format!(
                    "SELECT {}",
                    columns.iter().enumerate().map(unnest).collect::<Vec<_>>().join(", ")
                ))?
            }
            None => parse::one(&construct.sql)?,
        };
        self.open_constructs.push(id);
        let mut columns = self.in_view(|walker| {
            walker.author = Author::Policy;
            walker.query(&mut query)
        })?;
        self.open_constructs.pop();
        columns.iter_mut().for_each(|it| it.facts.reads.clear());
        let table = table_of(node)?;
        let mut alias = table.alias.take().or_else(|| build::alias(&table.relname, Vec::new()));
        let item = self.item_of(&mut alias, name, columns);
        *node = build::derived(query, alias, false);
        Ok(item)
    }

    /// Turns `x IN (SELECT column FROM construct)` into `x = ANY (array)`, which needs no join.
    pub fn compare_with_cached_construct(&mut self, node: &mut Node) -> Option<()> {
        let Some(NodeEnum::SubLink(link)) = node.node.as_mut().filter(|_| self.author == Author::Policy) else {
            return None;
        };
        let Some(NodeEnum::SelectStmt(select)) = &link.subselect.as_ref()?.node else { return None };
        let ([Node { node: Some(NodeEnum::ResTarget(target)) }], [Node { node: Some(NodeEnum::RangeVar(table)) }]) =
            (select.target_list.as_slice(), select.from_clause.as_slice())
        else {
            return None;
        };
        let is_plain = link.sub_link_type() == pb::SubLinkType::AnySublink
            && table.alias.is_none()
            && self.levels.iter().all(|it| it.ctes.is_empty())
            && **select == build::select(select.target_list.clone(), select.from_clause.clone());
        let id = self.construct_named(table).filter(|_| is_plain)?;
        let name = build::as_bare_name(target.val.as_ref()?)?;
        let column = self.cached_columns(id)?.iter().position(|(it, _)| it == name)?;
        let array =
            pb::ParamRef { number: i32::try_from(Placeholder::number_of_construct(id, column)).ok()?, location: -1 };
        let name = if link.oper_name.is_empty() { build::words(&["="]) } else { link.oper_name.clone() };
        let (kind, lexpr, rexpr) = (
            pb::AExprKind::AexprOpAny.into(),
            link.testexpr.take(),
            build::boxed(build::node(NodeEnum::ParamRef(array))),
        );
        *node = build::node(NodeEnum::AExpr(Box::new(pb::AExpr { kind, name, lexpr, rexpr, ..Default::default() })));
        Some(())
    }
}
