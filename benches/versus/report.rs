//! Ratios between runs that were made one after the other, as tables and as a chart.

use std::fmt::Write;
use std::time::Duration;

use crate::pgbench::{Outcome, Run, Side};

/// No new round starts after this. Some native queries take seconds.
const LONG_CELL: Duration = Duration::from_secs(15);

pub struct Cell<'w> {
    run: Run<'w>,
    fastest_form: &'static str,
    /// Each round's outcome for Rowgate, the natural policy and the fastest form.
    sides: [Vec<Outcome>; 3],
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [values[0], values[(values.len() - 1) / 2], values[values.len() - 1]]
}

fn figure(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { usize::from(value < 100.0) })
}

impl<'w> Cell<'w> {
    pub fn measure(run: &Run<'w>, sides: [&Side; 3], rounds: usize) -> Self {
        let mut cell = Self { run: *run, fastest_form: sides[2].user, sides: Default::default() };
        let (start, count) = (std::time::Instant::now(), if sides[1] == sides[2] { 2 } else { 3 });
        for round in (0..rounds).take_while(|_| start.elapsed() < LONG_CELL) {
            // Whoever goes first changes, so that no side always follows the same one.
            for side in (0..count).map(|turn| (turn + round) % count) {
                cell.sides[side].push(run.on(sides[side]));
            }
        }
        cell
    }

    fn side(&self, side: usize) -> &[Outcome] {
        if self.sides[side].is_empty() { &self.sides[1] } else { &self.sides[side] }
    }

    fn ratios(&self, side: usize) -> [f64; 3] {
        spread(self.side(0).iter().zip(self.side(side)).map(|(own, peer)| own.per_second / peer.per_second))
    }

    fn p99(&self, side: usize) -> String {
        let mut all: Vec<Duration> = self.side(side).iter().flat_map(|it| &it.latencies).copied().collect();
        all.sort_unstable();
        figure(all[all.len() * 99 / 100].as_secs_f64() * 1e3)
    }

    pub fn row(&self) -> String {
        let [natural, fastest] = [1, 2].map(|side| {
            let [low, median, high] = self.ratios(side).map(figure);
            format!("{median} ({low}-{high})")
        });
        format!(
            "| {} | {} | {} | {} | {} | {natural} | {fastest}, {} | {} |",
            self.run.workload.key,
            self.run.protocol.name(),
            self.run.clients,
            self.side(0).len(),
            figure(spread(self.side(0).iter().map(|it| it.per_second))[1]),
            self.fastest_form.trim_end_matches("_form"),
            [0, 1, 2].map(|side| self.p99(side)).join(" / "),
        )
    }
}

fn by_workload<'c, 'w>(cells: &'c [Cell<'w>]) -> impl Iterator<Item = &'c [Cell<'w>]> {
    cells.chunk_by(|a, b| a.run.workload.key == b.run.workload.key)
}

pub fn tables(cells: &[Cell<'_>]) -> String {
    let mut text =
        "| workload | target | against the natural policy | against the fastest form |\n|---|---|---|---|\n".to_owned();
    for own in by_workload(cells) {
        let [natural, fastest] = [1, 2].map(|side| {
            let [low, median, high] = spread(own.iter().map(|it| it.ratios(side)[1])).map(figure);
            format!("{median}x ({low}-{high})")
        });
        let workload = own[0].run.workload;
        let _ =
            writeln!(text, "| {}: {} | {}x | {natural} | {fastest} |", workload.key, workload.title, workload.target);
    }
    text += "\n| workload | protocol | clients | rounds | Rowgate, per second | against natural | against fastest | p99 in ms: Rowgate / natural / fastest |\n";
    text += "|---|---|---|---|---|---|---|---|\n";
    text + &cells.iter().map(|it| it.row() + "\n").collect::<String>()
}

/// One dot for each cell's median, on a logarithmic axis.
pub fn chart(cells: &[Cell<'_>]) -> String {
    const SERIES: [(&str, &str); 2] =
        [("#1864ab", "against the natural policy"), ("#e8590c", "against the fastest form")];
    let x = |ratio: f64| 330.0 + ratio.clamp(0.3, 400.0).log10() * 165.0;
    let bottom = 50 + 30 * by_workload(cells).count();
    let mut marks = String::new();
    for tick in [0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 100.0, 300.0] {
        let (x, colour) = (x(tick), if tick == 1.0 { "#222" } else { "#ddd" });
        let _ = writeln!(marks, r#"<path d="M{x:.0} 40V{bottom}" stroke="{colour}"/>"#);
        let _ = writeln!(marks, r#"<text x="{x:.0}" y="{}" text-anchor="middle">{tick}x</text>"#, bottom + 16);
    }
    for (series, (colour, label)) in SERIES.iter().enumerate() {
        let _ = writeln!(marks, r#"<text x="{}" y="24" fill="{colour}">&#9679; {label}</text>"#, 330 + 210 * series);
    }
    for (own, y) in by_workload(cells).zip((60..).step_by(30)) {
        let title = own[0].run.workload.title.replace('>', "&gt;");
        let _ = writeln!(marks, r#"<text x="235" y="{}" text-anchor="end">{title}</text>"#, y + 4);
        for (cell, series) in own.iter().flat_map(|cell| [(cell, 0), (cell, 1)]) {
            let (x, y, colour) = (x(cell.ratios(series + 1)[1]), y - 5 + 10 * series, SERIES[series].0);
            let _ = writeln!(marks, r#"<circle cx="{x:.1}" cy="{y}" r="4" fill="{colour}" fill-opacity="0.55"/>"#);
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 780 {}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n<text x=\"10\" y=\"24\" font-weight=\"bold\">Rowgate's throughput, as a ratio</text>\n{marks}</svg>\n",
        bottom + 30
    )
}
