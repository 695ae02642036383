//! What cannot fail on any stored value, and so may run before the policy and use an index.

use crate::catalog::oids::*;
use crate::catalog::{Catalog, Function, Oid, TypeKind};
use crate::rewrite::facts::Type;

/// Families whose `_eq`, `_ne`, `_lt`, `_le`, `_gt` and `_ge` only compare, though not marked leakproof.
const COMPARED: [&str; 17] = [
    "numeric_",
    "enum_",
    "jsonb_",
    "range_",
    "multirange_",
    "array_",
    "tsvector_",
    "citext_",
    "ltree_",
    "interval_",
    "date_",
    "timestamp_",
    "timestamptz_",
    "network_",
    "uuid_",
    "text_pattern_",
    "bpchar_pattern_",
];
const ORDERS: [&str; 6] = ["eq", "ne", "lt", "le", "gt", "ge"];

const OPERATOR_FUNCTIONS: &str = "
    arraycontains arraycontained arrayoverlap
    jsonb_contains jsonb_contained jsonb_exists jsonb_exists_any jsonb_exists_all
    jsonb_object_field jsonb_object_field_text jsonb_array_element jsonb_array_element_text
    jsonb_extract_path jsonb_extract_path_text
    range_contains range_contained_by range_contains_elem elem_contained_by_range range_overlaps
    range_before range_after multirange_contains_elem multirange_overlaps_multirange
    network_sub network_subeq network_sup network_supeq network_overlap
    ts_match_vq ts_match_qv starts_with
    similarity_op word_similarity_op word_similarity_commutator_op
    hs_contains hs_contained exist fetchval ltree_isparent ltree_risparent";

const PATTERN_FUNCTIONS: &str =
    "textlike textnlike texticlike texticnlike bpcharlike bpcharnlike bpchariclike bpcharicnlike namelike namenlike";

/// Of one text argument.
const TEXT_FUNCTIONS: &str = "lower upper length char_length octet_length btrim ltrim rtrim";

/// Matching recurses once for each `%`, and must stay far from the server's stack limit.
const MAX_PATTERN_BYTES: usize = 2_000;

fn lists(list: &str, function: &Function) -> bool {
    is_compiled(function) && list.split_whitespace().any(|it| it == function.name.name)
}

fn is_compiled(function: &Function) -> bool {
    function.is_builtin() || function.in_extension && matches!(function.language.as_str(), "c" | "internal")
}

pub fn is_safe_operator(function: &Function) -> bool {
    let compares = |family: &&str| {
        // Also across the date types, as in `date_lt_timestamp`.
        let rest = function.name.name.strip_prefix(*family).unwrap_or_default();
        ORDERS.contains(&rest.split('_').next().unwrap_or_default())
    };
    function.leakproof || is_compiled(function) && COMPARED.iter().any(compares) || lists(OPERATOR_FUNCTIONS, function)
}

pub fn matches_pattern(function: &Function) -> bool {
    lists(PATTERN_FUNCTIONS, function)
}

/// A pattern that ends in the escape character fails only on the rows that match up to there.
pub fn is_safe_pattern(pattern: &[u8]) -> bool {
    pattern.len() <= MAX_PATTERN_BYTES && pattern.iter().rev().take_while(|it| **it == b'\\').count() % 2 == 0
}

pub fn is_safe_text_function(function: &Function) -> bool {
    lists(TEXT_FUNCTIONS, function)
}

/// Whether every value of one type converts to the other.
pub fn is_safe_cast(catalog: &Catalog, from: Oid, to: Oid) -> bool {
    let base = catalog.base_type(from);
    from == to
        || base == to
        || matches!(
            (base, to),
            (INT2, INT4 | INT8 | NUMERIC | FLOAT4 | FLOAT8)
                | (INT4, INT8 | NUMERIC | FLOAT4 | FLOAT8)
                | (INT8, NUMERIC | FLOAT4 | FLOAT8)
                | (FLOAT4, FLOAT8)
                | (CIDR, INET)
                | (TEXT | VARCHAR | BPCHAR | NAME, TEXT | VARCHAR)
                | (VARCHAR, BPCHAR)
        )
}

/// Printing these cannot fail. The server converts them only when told to.
pub fn prints_safely(catalog: &Catalog, oid: Oid) -> bool {
    let oid = catalog.base_type(oid);
    let is_citext = catalog.type_of(oid).is_some_and(|it| it.name.name == "citext");
    is_citext
        || catalog.type_kind(oid) == Some(TypeKind::Enum)
        || matches!(oid, INT2 | INT4 | INT8 | NUMERIC | UUID | BOOL)
}

/// The type that the server gives two branches, if getting there cannot fail.
pub fn common_type(catalog: &Catalog, first: Oid, second: Oid) -> Option<Oid> {
    if first == second {
        return Some(first);
    }
    let (first, second) = (catalog.base_type(first), catalog.base_type(second));
    match (first, second) {
        _ if first == second => Some(first),
        // Each converts to the other, so the server stays with the first.
        (TEXT, VARCHAR) | (VARCHAR, TEXT) => Some(first),
        (INT2 | INT4 | INT8 | NUMERIC | FLOAT4 | FLOAT8, _) => [(first, second), (second, first)]
            .into_iter()
            .find(|(from, to)| is_safe_cast(catalog, *from, *to))
            .map(|(_, to)| to),
        _ => None,
    }
}

/// The array that comes of joining these values, if all are of its type or of its element's.
pub fn joined_array(catalog: &Catalog, types: &[Type]) -> Option<Oid> {
    let element = types.iter().find_map(|it| catalog.element_type(it.known()?))?;
    let array = catalog.array_type(element)?;
    types.iter().all(|it| [Type::Literal, Type::Known(array), Type::Known(element)].contains(it)).then_some(array)
}

/// Whether the server might pass a value of this type for that parameter. In doubt, yes.
pub fn might_convert(catalog: &Catalog, from: Oid, to: Oid) -> bool {
    let (from, to) = (catalog.base_type(from), catalog.base_type(to));
    match (catalog.type_kind(from), catalog.type_kind(to)) {
        _ if from == to || catalog.has_implicit_cast(from, to) => true,
        (Some(TypeKind::Array), Some(TypeKind::Array)) => catalog
            .element_type(from)
            .zip(catalog.element_type(to))
            .is_some_and(|(from, to)| might_convert(catalog, from, to)),
        (_, Some(TypeKind::Pseudo)) => match to {
            ANYARRAY | ANYCOMPATIBLEARRAY => {
                matches!(catalog.type_kind(from), Some(TypeKind::Array | TypeKind::Pseudo))
            }
            ANYENUM => catalog.type_kind(from) == Some(TypeKind::Enum),
            ANYRANGE => catalog.type_kind(from) == Some(TypeKind::Range),
            ANYMULTIRANGE => catalog.type_kind(from) == Some(TypeKind::Multirange),
            RECORD => catalog.type_kind(from) == Some(TypeKind::Composite),
            _ => true,
        },
        (Some(TypeKind::Pseudo | TypeKind::Composite), Some(TypeKind::Composite)) => true,
        _ => false,
    }
}
