//! Short ways to make and take apart the nodes of a parse tree.

use pg_query::protobuf::{self as pb, a_const::Val};
use pg_query::{Node, NodeEnum};

/// The `location` of a node that the walker has checked or made. The audit refuses any other.
pub const HANDLED: i32 = -7;

pub type Slot = Option<Box<Node>>;

pub fn node(inner: NodeEnum) -> Node {
    Node { node: Some(inner) }
}

pub fn boxed(node: Node) -> Slot {
    Some(Box::new(node))
}

pub fn word(text: &str) -> Node {
    node(NodeEnum::String(pb::String { sval: text.to_owned() }))
}

pub fn words(texts: &[&str]) -> Vec<Node> {
    texts.iter().map(|text| word(text)).collect()
}

pub fn as_word(node: &Node) -> Option<&str> {
    match &node.node {
        Some(NodeEnum::String(string)) => Some(&string.sval),
        _ => None,
    }
}

pub fn as_words(nodes: &[Node]) -> Vec<&str> {
    nodes.iter().filter_map(as_word).collect()
}

fn constant(value: Option<Val>) -> Node {
    node(NodeEnum::AConst(pb::AConst { isnull: value.is_none(), location: -1, val: value }))
}

pub fn null() -> Node {
    constant(None)
}

pub fn boolean(value: bool) -> Node {
    constant(Some(Val::Boolval(pb::Boolean { boolval: value })))
}

pub fn integer(ival: i32) -> Node {
    constant(Some(Val::Ival(pb::Integer { ival })))
}

pub fn number(fval: String) -> Node {
    constant(Some(Val::Fval(pb::Float { fval })))
}

pub fn text(value: &str) -> Node {
    constant(Some(Val::Sval(pb::String { sval: value.to_owned() })))
}

pub fn as_constant(node: &Node) -> Option<&pb::AConst> {
    match &node.node {
        Some(NodeEnum::AConst(constant)) => Some(constant),
        _ => None,
    }
}

/// A string literal, with or without casts.
pub fn as_text(node: &Node) -> Option<&str> {
    match &node.node {
        Some(NodeEnum::AConst(pb::AConst { val: Some(Val::Sval(text)), .. })) => Some(&text.sval),
        Some(NodeEnum::TypeCast(cast)) if is_lossless_cast(cast) => as_text(cast.arg.as_ref()?),
        _ => None,
    }
}

/// A parameter, with or without casts.
pub fn as_parameter(node: &Node) -> Option<usize> {
    match &node.node {
        Some(NodeEnum::ParamRef(parameter)) => usize::try_from(parameter.number).ok(),
        Some(NodeEnum::TypeCast(cast)) if is_lossless_cast(cast) => as_parameter(cast.arg.as_ref()?),
        _ => None,
    }
}

/// `varchar(3)`, `name` and `"char"` cut text short.
fn is_lossless_cast(cast: &pb::TypeCast) -> bool {
    cast.type_name.as_ref().is_some_and(|it| {
        let names = as_words(&it.names);
        let name = names.strip_prefix(&["pg_catalog"]).unwrap_or(&names);
        it.typmods.is_empty()
            && it.array_bounds.is_empty()
            && matches!(name, ["text" | "varchar" | "regclass" | "bool"])
    })
}

pub fn as_integer(node: &Node) -> Option<i32> {
    match as_constant(node)?.val {
        Some(Val::Ival(pb::Integer { ival })) => Some(ival),
        _ => None,
    }
}

pub fn column(parts: &[&str]) -> Node {
    node(NodeEnum::ColumnRef(pb::ColumnRef { fields: words(parts), location: HANDLED }))
}

pub fn star(qualifier: Option<&str>) -> Node {
    let fields = qualifier.map(word).into_iter().chain([node(NodeEnum::AStar(pb::AStar {}))]).collect();
    node(NodeEnum::ColumnRef(pb::ColumnRef { fields, location: HANDLED }))
}

pub fn is_star(node: &Node) -> bool {
    matches!(node.node, Some(NodeEnum::AStar(_)))
}

/// `name.*` or `(value).*`.
pub fn is_spread(value: &Node) -> bool {
    match &value.node {
        Some(NodeEnum::ColumnRef(pb::ColumnRef { fields: steps, .. })) => steps.iter().any(is_star),
        Some(NodeEnum::AIndirection(access)) => access.indirection.iter().any(is_star),
        _ => false,
    }
}

/// The name, if the node is one unqualified name.
pub fn as_bare_name(node: &Node) -> Option<&str> {
    match &node.node {
        Some(NodeEnum::ColumnRef(pb::ColumnRef { fields, .. })) if fields.len() == 1 => as_word(fields.first()?),
        _ => None,
    }
}

pub fn as_list(node: &mut Node) -> Option<&mut Vec<Node>> {
    match &mut node.node {
        Some(NodeEnum::List(list)) => Some(&mut list.items),
        _ => None,
    }
}

pub fn target(name: &str, value: Node) -> Node {
    node(NodeEnum::ResTarget(Box::new(pb::ResTarget {
        name: name.to_owned(),
        val: boxed(value),
        ..Default::default()
    })))
}

pub fn as_target(node: &mut Node) -> Option<&mut pb::ResTarget> {
    match &mut node.node {
        Some(NodeEnum::ResTarget(target)) => Some(target),
        _ => None,
    }
}

pub fn connect(operator: pb::BoolExprType, mut args: Vec<Node>) -> Option<Node> {
    if args.len() < 2 {
        return args.pop();
    }
    Some(node(NodeEnum::BoolExpr(Box::new(pb::BoolExpr { boolop: operator.into(), args, ..Default::default() }))))
}

pub fn and(conjuncts: Vec<Node>) -> Slot {
    connect(pb::BoolExprType::AndExpr, conjuncts).map(Box::new)
}

pub fn conjuncts(condition: Slot) -> Vec<Node> {
    let mut found = Vec::new();
    let mut pending: Vec<Node> = condition.map(|it| *it).into_iter().collect();
    while let Some(next) = pending.pop() {
        match next.node {
            Some(NodeEnum::BoolExpr(all)) if all.boolop() == pb::BoolExprType::AndExpr => {
                pending.extend(all.args.into_iter().rev())
            }
            other => found.push(Node { node: other }),
        }
    }
    found
}

/// Unlike `conjuncts`, it does not look inside parentheses.
pub fn as_conjuncts(condition: &Slot) -> &[Node] {
    match condition.as_deref() {
        Some(Node { node: Some(NodeEnum::BoolExpr(all)) }) if all.boolop() == pb::BoolExprType::AndExpr => &all.args,
        other => other.map(std::slice::from_ref).unwrap_or_default(),
    }
}

pub fn case(branches: Vec<(Node, Node)>, otherwise: Option<Node>) -> Node {
    let when = |(condition, result)| {
        node(NodeEnum::CaseWhen(Box::new(pb::CaseWhen {
            expr: boxed(condition),
            result: boxed(result),
            ..Default::default()
        })))
    };
    let args = branches.into_iter().map(when).collect();
    node(NodeEnum::CaseExpr(Box::new(pb::CaseExpr { args, defresult: otherwise.map(Box::new), ..Default::default() })))
}

pub fn coalesce(args: Vec<Node>) -> Node {
    node(NodeEnum::CoalesceExpr(Box::new(pb::CoalesceExpr { args, ..Default::default() })))
}

pub fn null_test(value: Node, test: pb::NullTestType) -> Node {
    node(NodeEnum::NullTest(Box::new(pb::NullTest {
        arg: boxed(value),
        nulltesttype: test.into(),
        ..Default::default()
    })))
}

pub fn call(name: &str, args: Vec<Node>) -> Node {
    let (funcname, funcformat) = (words(&["pg_catalog", name]), pb::CoercionForm::CoerceExplicitCall.into());
    node(NodeEnum::FuncCall(Box::new(pb::FuncCall {
        funcname,
        args,
        funcformat,
        location: HANDLED,
        ..Default::default()
    })))
}

pub fn cast(value: Node, type_name: pb::TypeName) -> Node {
    node(NodeEnum::TypeCast(Box::new(pb::TypeCast { arg: boxed(value), type_name: Some(type_name), location: -1 })))
}

pub fn type_name(names: &[&str]) -> pb::TypeName {
    pb::TypeName { names: words(names), typemod: -1, ..Default::default() }
}

pub fn row(args: Vec<Node>) -> Node {
    let row_format = pb::CoercionForm::CoerceExplicitCall.into();
    node(NodeEnum::RowExpr(Box::new(pb::RowExpr { args, row_format, ..Default::default() })))
}

pub fn select(target_list: Vec<Node>, from_clause: Vec<Node>) -> pb::SelectStmt {
    let (op, limit_option) = (pb::SetOperation::SetopNone.into(), pb::LimitOption::Default.into());
    pb::SelectStmt { target_list, from_clause, op, limit_option, ..Default::default() }
}

pub fn query(select: pb::SelectStmt) -> Node {
    node(NodeEnum::SelectStmt(Box::new(select)))
}

pub fn scalar(select: pb::SelectStmt) -> Node {
    let sub_link_type = pb::SubLinkType::ExprSublink.into();
    node(NodeEnum::SubLink(Box::new(pb::SubLink {
        sub_link_type,
        subselect: boxed(query(select)),
        ..Default::default()
    })))
}

pub fn alias(name: &str, columns: Vec<Node>) -> Option<pb::Alias> {
    Some(pb::Alias { aliasname: name.to_owned(), colnames: columns })
}

pub fn derived(query: Node, alias: Option<pb::Alias>, lateral: bool) -> Node {
    node(NodeEnum::RangeSubselect(Box::new(pb::RangeSubselect { lateral, subquery: boxed(query), alias })))
}

/// A FROM item with one row of no columns.
pub fn empty_row(name: &str) -> Node {
    derived(query(select(Vec::new(), Vec::new())), alias(name, Vec::new()), false)
}

pub fn join(kind: pb::JoinType, left: Node, right: Node, condition: Node) -> Node {
    let (larg, rarg, quals) = (boxed(left), boxed(right), boxed(condition));
    node(NodeEnum::JoinExpr(Box::new(pb::JoinExpr { jointype: kind.into(), larg, rarg, quals, ..Default::default() })))
}

pub fn table(schema: &str, name: &str) -> pb::RangeVar {
    let (schemaname, relname, relpersistence) = (schema.to_owned(), name.to_owned(), "p".to_owned());
    pb::RangeVar { schemaname, relname, relpersistence, inh: true, location: HANDLED, ..Default::default() }
}

/// The name of a node's kind, for messages.
pub fn kind_name(node: &Node) -> String {
    struct FirstWord(String);
    impl std::fmt::Write for FirstWord {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0.push_str(text);
            Err(std::fmt::Error)
        }
    }
    // Debug output starts with the variant's name, and the error stops it there.
    let mut name = FirstWord(String::new());
    let _ = node.node.as_ref().map(|inner| std::fmt::write(&mut name, format_args!("{inner:?}")));
    name.0
}
