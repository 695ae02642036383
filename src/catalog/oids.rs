//! The built-in types whose OIDs are fixed across PostgreSQL versions.

use super::Oid;

pub const BOOL: Oid = 16;
pub const NAME: Oid = 19;
pub const INT8: Oid = 20;
pub const INT2: Oid = 21;
pub const INT4: Oid = 23;
pub const TEXT: Oid = 25;
pub const OID: Oid = 26;
pub const TID: Oid = 27;
pub const XID: Oid = 28;
pub const CID: Oid = 29;
pub const BOX: Oid = 603;
pub const CIDR: Oid = 650;
pub const FLOAT4: Oid = 700;
pub const FLOAT8: Oid = 701;
pub const UNKNOWN: Oid = 705;
pub const INET: Oid = 869;
pub const BPCHAR: Oid = 1042;
pub const VARCHAR: Oid = 1043;
pub const DATE: Oid = 1082;
pub const TIMESTAMP: Oid = 1114;
pub const TIMESTAMPTZ: Oid = 1184;
pub const NUMERIC: Oid = 1700;
pub const REGCLASS: Oid = 2205;
pub const RECORD: Oid = 2249;
pub const ANYARRAY: Oid = 2277;
pub const ANYELEMENT: Oid = 2283;
pub const ANYNONARRAY: Oid = 2776;
pub const UUID: Oid = 2950;
pub const ANYENUM: Oid = 3500;
pub const ANYRANGE: Oid = 3831;
pub const ANYMULTIRANGE: Oid = 4537;
pub const ANYCOMPATIBLEARRAY: Oid = 5078;

pub const SYSTEM_COLUMNS: [(&str, Oid); 6] =
    [("ctid", TID), ("xmin", XID), ("xmax", XID), ("cmin", CID), ("cmax", CID), ("tableoid", OID)];

pub fn is_number(oid: Oid) -> bool {
    matches!(oid, INT2 | INT4 | INT8 | NUMERIC | FLOAT4 | FLOAT8)
}
