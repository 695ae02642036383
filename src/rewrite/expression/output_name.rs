//! The name that the server gives a result column that has no AS.

use pg_query::protobuf::{self as pb, SubLinkType};
use pg_query::{Node, NodeEnum};

use crate::rewrite::build;

/// None where the server says `?column?`. Empty for `(SELECT * ...)`, whose name the text does not show.
pub fn output_name(value: &Node) -> Option<String> {
    firm_name(value).or_else(|| match &value.node {
        Some(NodeEnum::TypeCast(cast)) => last_word(&cast.type_name.as_ref()?.names),
        Some(NodeEnum::CaseExpr(_)) => Some("case".to_owned()),
        Some(NodeEnum::CollateClause(it)) => output_name(it.arg.as_ref()?),
        Some(NodeEnum::AIndirection(it)) => output_name(it.arg.as_ref()?),
        _ => None,
    })
}

/// A name that a cast or CASE around the value keeps.
fn firm_name(value: &Node) -> Option<String> {
    let name = match value.node.as_ref()? {
        NodeEnum::ColumnRef(it) => return last_word(&it.fields),
        NodeEnum::AIndirection(it) => return last_word(&it.indirection).or_else(|| firm_name(it.arg.as_ref()?)),
        NodeEnum::FuncCall(it) => return last_word(&it.funcname),
        NodeEnum::TypeCast(it) => return firm_name(it.arg.as_ref()?),
        NodeEnum::CollateClause(it) => return firm_name(it.arg.as_ref()?),
        NodeEnum::CaseExpr(it) => return firm_name(it.defresult.as_ref()?),
        NodeEnum::SqlvalueFunction(it) => {
            let name = it.op().as_str_name().trim_start_matches("SVFOP_").trim_end_matches("_N");
            return Some(name.to_ascii_lowercase());
        }
        NodeEnum::XmlExpr(it) if it.op() != pb::XmlExprOp::IsDocument => {
            return Some(it.op().as_str_name().trim_start_matches("IS_").to_ascii_lowercase());
        }
        NodeEnum::JsonFuncExpr(it) => return Some(it.op().as_str_name().trim_end_matches("_OP").to_ascii_lowercase()),
        NodeEnum::SubLink(it) => match it.sub_link_type() {
            SubLinkType::ExistsSublink => "exists",
            SubLinkType::ArraySublink => "array",
            SubLinkType::ExprSublink => return first_column(it.subselect.as_ref()?),
            _ => return None,
        },
        NodeEnum::AExpr(it) if it.kind() == pb::AExprKind::AexprNullif => "nullif",
        NodeEnum::MinMaxExpr(it) if it.op() == pb::MinMaxOp::IsGreatest => "greatest",
        NodeEnum::MinMaxExpr(_) => "least",
        NodeEnum::GroupingFunc(_) => "grouping",
        NodeEnum::MergeSupportFunc(_) => "merge_action",
        NodeEnum::AArrayExpr(_) => "array",
        NodeEnum::RowExpr(_) => "row",
        NodeEnum::CoalesceExpr(_) => "coalesce",
        NodeEnum::XmlSerialize(_) => "xmlserialize",
        NodeEnum::JsonParseExpr(_) => "json",
        NodeEnum::JsonScalarExpr(_) => "json_scalar",
        NodeEnum::JsonSerializeExpr(_) => "json_serialize",
        NodeEnum::JsonObjectConstructor(_) => "json_object",
        NodeEnum::JsonArrayConstructor(_) | NodeEnum::JsonArrayQueryConstructor(_) => "json_array",
        NodeEnum::JsonObjectAgg(_) => "json_objectagg",
        NodeEnum::JsonArrayAgg(_) => "json_arrayagg",
        _ => return None,
    };
    Some(name.to_owned())
}

pub(super) fn first_column(query: &Node) -> Option<String> {
    let Some(NodeEnum::SelectStmt(select)) = &query.node else { return None };
    let leftmost = std::iter::successors(Some(select), |it| it.larg.as_ref()).last()?;
    let Some(NodeEnum::ResTarget(target)) = leftmost.target_list.first().and_then(|it| it.node.as_ref()) else {
        return Some("column1".to_owned());
    };
    Some(match target.val.as_deref()? {
        _ if !target.name.is_empty() => target.name.clone(),
        value if build::is_spread(value) => String::new(),
        value => output_name(value).unwrap_or_else(|| "?column?".to_owned()),
    })
}

fn last_word(nodes: &[Node]) -> Option<String> {
    nodes.iter().rev().find_map(build::as_word).map(str::to_owned)
}
