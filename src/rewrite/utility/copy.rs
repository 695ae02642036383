//! COPY to and from the client.

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::access::Predicate;
use crate::catalog::{self, Relation, RelationKind};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;
use crate::policy::Operation;
use crate::rewrite::needs::until_settled;
use crate::rewrite::plan::{Effect, Staging};
use crate::rewrite::query::own_columns;
use crate::rewrite::walker::Walker;
use crate::rewrite::write::is_write;
use crate::rewrite::{Template, build, parse};

pub const STAGING_TABLE: &str = "rowgate_copy";

impl<'a> Walker<'a> {
    pub(super) fn copy(&mut self, copy: &mut pb::CopyStmt) -> SqlResult<Effect> {
        if copy.is_program || !copy.filename.is_empty() {
            return Err(self
                .access
                .denied("use the server's files or programs in COPY")
                .with_hint("Use STDIN or STDOUT, as psql's \\copy does."));
        }
        let Some(mut table) = copy.relation.take() else { return self.copy_query(copy.query.get_or_insert_default()) };
        let relation = self.qualify(&mut table)?;
        self.require(relation, if copy.is_from { Operation::Insert } else { Operation::Select })?;
        let columns = self.copied_columns(relation, &std::mem::take(&mut copy.attlist))?;
        if copy.is_from {
            return self.copy_from(copy, relation, &columns);
        }
        // COPY leaves out the rows of a table's children.
        table.inh = relation.kind != RelationKind::Table;
        let targets = columns.iter().map(|it| build::target("", build::column(&[&it.name]))).collect();
        let query = copy
            .query
            .insert(Box::new(build::query(build::select(targets, vec![build::node(NodeEnum::RangeVar(table))]))));
        self.copy_query(query)
    }

    fn copy_query(&mut self, query: &mut Node) -> SqlResult<Effect> {
        if !is_write(query) {
            return self.query(query).map(|_| Effect::None);
        }
        let mut before = Vec::new();
        if self.write_in_cte(query, &mut before)?.is_none() {
            return Err(SqlError::new(sqlstate::FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause"));
        }
        if let Some(NodeEnum::SelectStmt(reader)) = &mut query.node {
            let ctes = before.into_iter().map(|it| build::node(NodeEnum::CommonTableExpr(Box::new(it)))).collect();
            reader.with_clause = Some(pb::WithClause { ctes, ..Default::default() });
        }
        Ok(Effect::None)
    }

    fn copied_columns(&mut self, relation: &'a Relation, list: &[Node]) -> SqlResult<Vec<&'a catalog::Column>> {
        let access = self.access.table(relation)?;
        let inherited = match &relation.view {
            Some(view) if relation.kind == RelationKind::View => self.view(relation, view)?.1,
            _ => Vec::new(),
        };
        let is_known = |it: &&catalog::Column| {
            !access.omits(&it.name) && !inherited.iter().any(|other| other.name == it.name && other.facts.omitted)
        };
        if list.is_empty() {
            return Ok(relation.columns.iter().filter(is_known).filter(|it| it.generated_from.is_none()).collect());
        }
        let missing = |name| {
            SqlError::new(
                sqlstate::UNDEFINED_COLUMN,
                format!("column \"{name}\" of relation \"{}\" does not exist", relation.name.name),
            )
        };
        build::as_words(list)
            .into_iter()
            .map(|name| relation.column(name).filter(is_known).ok_or_else(|| missing(name)))
            .collect()
    }

    fn copy_from(
        &mut self,
        copy: &mut pb::CopyStmt,
        relation: &'a Relation,
        columns: &[&'a catalog::Column],
    ) -> SqlResult<Effect> {
        if relation.view.is_none() {
            self.note_left_to_server(relation);
        }
        let access = self.access.table(relation)?;
        let is_protected =
            |column: &catalog::Column| access.field(&column.name).is_some_and(|it| it.insert != Predicate::Always);
        let is_direct = relation.view.is_none()
            && access.restrictions(&[Operation::Insert]).is_empty()
            && !columns.iter().any(|it| is_protected(it));
        // The condition sees only what the client sends.
        let sent = own_columns(relation)
            .into_iter()
            .filter(|it| columns.iter().any(|column| column.name == it.name))
            .collect();
        let staged_name = if is_direct { &relation.name.name } else { STAGING_TABLE };
        self.in_new_level(|walker| {
            let mut item = walker.item_of(&mut None, &relation.name.name, sent);
            staged_name.clone_into(&mut item.printed);
            walker.add_item(item)?;
            walker.optional(&mut copy.where_clause)
        })?;
        copy.attlist = columns.iter().map(|it| build::word(&it.name)).collect();
        copy.relation = Some(build::table(if is_direct { &relation.name.schema } else { "pg_temp" }, staged_name));
        if is_direct {
            return Ok(Effect::CopyIn(None));
        }
        if copy
            .options
            .iter()
            .any(|it| matches!(&it.node, Some(NodeEnum::DefElem(option)) if option.defname == "default"))
        {
            return Err(SqlError::unsupported(format!(
                "COPY's DEFAULT option on {}, whose rows are checked",
                relation.describe()
            )));
        }
        let mut definitions = Vec::new();
        for column in columns {
            // NULL stands for a protected field's default, even where its domain refuses NULL.
            let base = self.catalog.type_of(self.catalog.base_type(column.type_oid)).filter(|_| is_protected(column));
            definitions.push(format!(
                "{} {}",
                quote_name(&column.name),
                base.map_or_else(|| self.type_sql(column), |it| it.name.to_sql())
            ));
        }
        let create = Template::fixed(format!("CREATE TEMPORARY TABLE {STAGING_TABLE} ({})", definitions.join(", ")));
        let drop = Template::fixed(format!("DROP TABLE pg_temp.{STAGING_TABLE}"));
        Ok(Effect::CopyIn(Some(Box::new(Staging { create, insert: self.staged_insert(relation, columns)?, drop }))))
    }

    /// An ordinary checked INSERT, inside WITH so that its check column goes nowhere.
    fn staged_insert(&mut self, relation: &Relation, columns: &[&catalog::Column]) -> SqlResult<Template> {
        let names = columns.iter().map(|it| quote_name(&it.name)).collect::<Vec<_>>().join(", ");
        let sql = format!(
            "WITH copied AS (INSERT INTO {} ({names}) OVERRIDING SYSTEM VALUE SELECT * FROM pg_temp.{STAGING_TABLE}) SELECT WHERE false",
            relation.name.to_sql()
        );
        let (tree, snippets, findings) = until_settled(|needs| {
            let mut walker = Walker::new(self.rewriter, self.request, self.prefix, needs);
            walker.staged = Some(columns.iter().map(|it| (it.name.clone(), it.type_oid)).collect());
            let mut tree = parse::one(&sql)?;
            walker.statement(&mut tree)?;
            Ok((walker.needs, (tree, walker.snippets, walker.findings)))
        })?;
        self.findings.named_views.extend(findings.named_views);
        self.findings.named_relations.extend(findings.named_relations);
        (self.findings.checks, self.findings.policies) = (findings.checks, findings.policies);
        Template::new(&snippets.print(tree)?)
    }
}
