//! Functions, XMLTABLE and JSON_TABLE in FROM.

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::catalog::{Function, TypeKind, oids};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build;
use crate::rewrite::expression::{output_name, unknown_kind};
use crate::rewrite::facts::{Collated, Facts, Type};
use crate::rewrite::scope::{Column, Item};
use crate::rewrite::walker::Walker;

/// What one function gives.
enum Shape {
    /// With the name of its OUT parameter, if it has one.
    Scalar(Option<String>, Type),
    Row(Vec<Column>),
}

impl<'a> Walker<'a> {
    pub(super) fn table_function(&mut self, node: &mut Node) -> SqlResult<Item<'a>> {
        self.with_visible_from(0, |walker| match &mut node.node {
            Some(NodeEnum::RangeFunction(functions)) => walker.functions_item(functions),
            Some(NodeEnum::RangeTableFunc(table)) => walker.with_fixed_literals(|walker| walker.xml_table(table)),
            Some(NodeEnum::JsonTable(table)) => walker.with_fixed_literals(|walker| walker.json_table(table)),
            _ => Err(unknown_kind(node)),
        })
    }

    fn functions_item(&mut self, range: &mut pb::RangeFunction) -> SqlResult<Item<'a>> {
        let (mut shapes, mut keeps_names) = (Vec::new(), true);
        for entry in &mut range.functions {
            let Some([call, definitions]) = build::as_list(entry).map(Vec::as_mut_slice) else {
                return Err(unknown_kind(entry));
            };
            let written = output_name(call).unwrap_or_else(|| "?column?".to_owned());
            let found = self.call_in_from(call)?;
            let name = [Some(written), output_name(call)].into_iter().flatten().find(|it| !it.is_empty());
            let name = name.ok_or_else(|| SqlError::unsupported("a cast in FROM whose column it cannot name"))?;
            if !matches!(
                call.node,
                Some(
                    NodeEnum::FuncCall(_)
                        | NodeEnum::SqlvalueFunction(_)
                        | NodeEnum::TypeCast(_)
                        | NodeEnum::CoalesceExpr(_)
                )
            ) {
                // The printer knows only a few kinds of call here.
                *call = build::coalesce(vec![std::mem::take(call)]);
            }
            keeps_names &= output_name(call).as_ref() == Some(&name);
            let defined = self.defined_columns(
                build::as_list(definitions).filter(|it| !it.is_empty()).unwrap_or(&mut range.coldeflist),
            )?;
            if defined.is_empty() {
                shapes.extend(found.into_iter().map(|shape| (name.clone(), shape)));
            } else {
                shapes.push((name, Shape::Row(defined)));
            }
        }
        let own_name = shapes.first().map(|(name, _)| name.clone()).unwrap_or_default();
        let alias = range.alias.as_ref().map(|it| it.aliasname.clone()).filter(|_| shapes.len() == 1);
        let is_scalar = matches!(shapes.as_slice(), [(_, Shape::Scalar(..))]) && !range.ordinality;
        let mut columns = Vec::new();
        for (function, shape) in shapes {
            match shape {
                Shape::Scalar(name, of_type) => {
                    columns.push(computed(&name.or(alias.clone()).unwrap_or(function), of_type))
                }
                Shape::Row(fields) => columns.extend(fields),
            }
        }
        if range.ordinality {
            columns.push(computed("ordinality", Type::Known(oids::INT8)));
        }
        // The server names an item and its columns after the calls, which the rewrite may have changed. A name that it
        // then missed would bind to an outer query's table, unchecked.
        if let Some(wildcard) = columns.iter().position(|it| it.is_wildcard).filter(|_| !keeps_names) {
            columns.truncate(wildcard + 1);
        }
        range.alias = range.alias.take().or_else(|| build::alias(&own_name, Vec::new()));
        if let Some(alias) = range.alias.as_mut().filter(|_| range.coldeflist.is_empty()) {
            let known = columns.iter().take_while(|it| !it.is_wildcard);
            alias.colnames.extend(known.skip(alias.colnames.len()).map(|it| build::word(&it.name)).collect::<Vec<_>>());
        }
        Ok(Item { is_scalar, ..self.item_of(&mut range.alias, &own_name, columns) })
    }

    fn call_in_from(&mut self, node: &mut Node) -> SqlResult<Vec<Shape>> {
        let (facts, functions) = match &mut node.node {
            // The server splits this form into one call for each array.
            Some(NodeEnum::FuncCall(call)) if build::as_words(&call.funcname) == ["unnest"] && call.args.len() > 1 => {
                call.location = build::HANDLED;
                let arrays = self.each(&mut call.args)?;
                arrays.iter().for_each(|it| self.computed_early(it));
                let element = |it: &Facts| it.of_type.known().and_then(|oid| self.catalog.element_type(oid));
                return Ok(arrays
                    .iter()
                    .map(|it| self.shape_of(element(it).map_or(Type::Unsure, Type::Known), None))
                    .collect());
            }
            Some(NodeEnum::FuncCall(call)) if !self.is_special(call) => self.ordinary_call(call)?,
            _ => (self.expression(node)?, Vec::new()),
        };
        self.computed_early(&facts);
        // The planner may inline a SQL function, and apply its conditions to the arguments' tables.
        if functions.iter().any(|it| !it.is_builtin() && it.language == "sql") {
            self.fence(&facts)?;
        }
        let names = |function: &Function| function.outputs.iter().map(|(name, _)| name.clone()).collect::<Vec<_>>();
        let first = functions.first().filter(|first| functions.iter().all(|it| names(it) == names(first)));
        Ok(vec![match first.map(|it| it.outputs.as_slice()) {
            Some([(name, _)]) => self.shape_of(facts.of_type, Some(name.clone()).filter(|it| !it.is_empty())),
            Some(outputs @ [_, ..]) => {
                let column = |((name, oid), number): (&(String, _), usize)| {
                    let is_sure = functions.len() == 1 && self.catalog.type_kind(*oid) != Some(TypeKind::Pseudo);
                    let name = if name.is_empty() { format!("column{number}") } else { name.clone() };
                    computed(&name, if is_sure { Type::Known(*oid) } else { Type::Unsure })
                };
                Shape::Row(outputs.iter().zip(1..).map(column).collect())
            }
            _ if facts.of_type == Type::Unsure
                && !functions.is_empty()
                && functions.iter().all(|it| self.returns_scalar(it)) =>
            {
                Shape::Scalar(None, Type::Unsure)
            }
            _ => self.shape_of(facts.of_type, None),
        }])
    }

    fn returns_scalar(&self, function: &Function) -> bool {
        function.outputs.len() < 2
            && !matches!(
                self.catalog.type_kind(self.catalog.base_type(function.returns)),
                Some(TypeKind::Pseudo | TypeKind::Composite)
            )
    }

    fn shape_of(&self, of_type: Type, name: Option<String>) -> Shape {
        match of_type.known().filter(|oid| *oid != oids::RECORD).map(|oid| self.catalog.composite(oid)) {
            Some(Some(row)) => {
                Shape::Row(row.columns.iter().map(|it| computed(&it.name, Type::Known(it.type_oid))).collect())
            }
            Some(None) => Shape::Scalar(name, of_type),
            None => Shape::Row(vec![Column::wildcard(Facts::default())]),
        }
    }

    fn defined_columns(&mut self, definitions: &mut [Node]) -> SqlResult<Vec<Column>> {
        let column = |node: &mut Node| match &mut node.node {
            Some(NodeEnum::ColumnDef(it)) => Ok(computed(&it.colname, self.optional_type(it.type_name.as_mut())?)),
            _ => Err(unknown_kind(node)),
        };
        definitions.iter_mut().map(column).collect()
    }

    fn xml_table(&mut self, table: &mut pb::RangeTableFunc) -> SqlResult<Item<'a>> {
        self.optional(&mut table.docexpr)?;
        self.optional(&mut table.rowexpr)?;
        for namespace in &mut table.namespaces {
            let Some(namespace) = build::as_target(namespace) else { return Err(unknown_kind(namespace)) };
            self.optional(&mut namespace.val)?;
        }
        let mut columns = Vec::new();
        for node in &mut table.columns {
            let Some(NodeEnum::RangeTableFuncCol(column)) = &mut node.node else { return Err(unknown_kind(node)) };
            self.optional(&mut column.colexpr)?;
            self.optional(&mut column.coldefexpr)?;
            columns.push(computed(&column.colname, self.optional_type(column.type_name.as_mut())?));
        }
        self.reads_documents();
        Ok(self.item_of(&mut table.alias, "xmltable", columns))
    }

    fn json_table(&mut self, table: &mut pb::JsonTable) -> SqlResult<Item<'a>> {
        self.json_value(table.context_item.as_deref_mut())?;
        self.each(&mut table.passing)?;
        self.json_behaviours([&mut table.on_error])?;
        let columns = self.json_columns(&mut table.columns)?;
        self.reads_documents();
        Ok(self.item_of(&mut table.alias, "json_table", columns))
    }

    /// Nested columns come after their parent's own.
    fn json_columns(&mut self, definitions: &mut [Node]) -> SqlResult<Vec<Column>> {
        let (mut own, mut nested) = (Vec::new(), Vec::new());
        for node in definitions {
            let Some(NodeEnum::JsonTableColumn(column)) = &mut node.node else { return Err(unknown_kind(node)) };
            self.json_behaviours([&mut column.on_empty, &mut column.on_error])?;
            if column.coltype() == pb::JsonTableColumnType::JtcNested {
                nested.extend(self.nested(|walker| walker.json_columns(&mut column.columns))?);
            } else {
                own.push(computed(&column.name, self.optional_type(column.type_name.as_mut())?));
            }
        }
        own.extend(nested);
        Ok(own)
    }

    fn reads_documents(&mut self) {
        let facts = self.risky(Facts::per_run(Type::Unsure));
        self.computed_early(&facts);
    }
}

/// A function's result exists only once the function has run, so it carries nothing from hidden rows.
fn computed(name: &str, of_type: Type) -> Column {
    // It can have the collation of the function's arguments, or of its type.
    let has_none = of_type.known().is_some_and(|oid| oids::is_number(oid) || oid == oids::BOOL);
    let collated = if has_none { Collated::ByDefault } else { Collated::Unpredictably(None) };
    Column::new(name, Facts { collated, ..Facts::per_run(of_type) })
}
