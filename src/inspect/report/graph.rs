//! Roles, duties and privileges in three columns, with a line for each that holds another.

use maud::{Markup, html};

use crate::policy::Policy;

const ROLES: usize = 0;
const DUTIES: usize = 1;
const PRIVILEGES: usize = 2;
const BOX_WIDTH: usize = 240;
const LONGEST_LABEL: usize = 34;

/// A column, and a position in it.
type Node = (usize, usize);

fn corner((column, position): Node) -> (usize, usize) {
    (90 + column * 380, 34 + position * 30)
}

fn id((column, position): Node) -> String {
    format!("n{column}-{position}")
}

pub fn graph(policy: &Policy) -> Markup {
    let with_cycle = |(name, duty): (&String, &crate::policy::Duty)| {
        duty.process_cycle.as_ref().map_or_else(|| name.clone(), |it| format!("{name} ({it})"))
    };
    let columns: [(&str, Vec<String>); 3] = [
        ("Roles", policy.roles.keys().cloned().collect()),
        ("Duties, with their process cycles", policy.duties.iter().map(with_cycle).collect()),
        ("Privileges", policy.privileges.keys().cloned().collect()),
    ];
    let mut edges: Vec<(Node, Node)> = Vec::new();
    for (position, role) in policy.roles.values().map(|it| &it.written).enumerate() {
        for (column, held) in [(ROLES, &role.includes), (DUTIES, &role.duties), (PRIVILEGES, &role.privileges)] {
            edges.extend(held.iter().map(|it| ((ROLES, position), (column, *it))));
        }
    }
    for (position, duty) in policy.duties.values().enumerate() {
        edges.extend(duty.privileges.iter().map(|it| ((DUTIES, position), (PRIVILEGES, *it))));
    }
    let (width, height) = corner((PRIVILEGES, columns.iter().map(|(_, it)| it.len()).max().unwrap_or_default()));
    html! {
        p { "Click a box to follow its lines. An arc on the left is a role that includes another, and a dashed line is a privilege held without a duty." }
        div.scroll {
            svg #holdings width=(width + BOX_WIDTH + 4) height=(height) {
                @for (column, (title, names)) in columns.iter().enumerate() {
                    text.heading x=(corner((column, 0)).0) y="20" { (title) }
                    @for (position, name) in names.iter().enumerate() { (node((column, position), name)) }
                }
                // Above the boxes, so that a line which passes a duty is not taken to end there.
                @for (from, to) in edges {
                    path.direct[from.0 == ROLES && to.0 == PRIVILEGES] d=(line(from, to)) data-from=(id(from)) data-to=(id(to)) {}
                }
            }
        }
    }
}

fn node(place: Node, name: &str) -> Markup {
    let (x, y) = corner(place);
    html! {
        g id=(id(place)) class={ "column" (place.0) } {
            title { (name) }
            rect x=(x) y=(y) width=(BOX_WIDTH) height="24" rx="4" {}
            text x=(x + 8) y=(y + 17) { (name.chars().take(LONGEST_LABEL).collect::<String>()) @if name.chars().count() > LONGEST_LABEL { "…" } }
        }
    }
}

fn line(from: Node, to: Node) -> String {
    let ((left, top), (end, bottom)) = (corner(from), corner(to));
    // One that passes the duties runs along the boxes' lower edges, clear of their text.
    let height = if to.0 == from.0 + 2 { 24 } else { 12 };
    let (y1, y2, start) = (top + height, bottom + height, left + BOX_WIDTH);
    if from.0 == to.0 {
        let bulge = left - (20 + 8 * from.1.abs_diff(to.1)).min(left);
        return format!("M{left} {y1}C{bulge} {y1} {bulge} {y2} {left} {y2}");
    }
    let turn = corner((to.0 - 1, 0)).0 + BOX_WIDTH;
    format!("M{start} {y1}H{turn}C{0} {y1} {0} {1} {end} {1}", turn.midpoint(end), bottom + 12)
}
