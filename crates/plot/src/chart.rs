//! The contents of a chart, and their export as CSV.

use std::f64::consts::TAU;

use super::svg;

pub type Points = Vec<(f64, f64)>;

/// A two-dimensional chart. Start with [`new`](Self::new), add series with [`line`](Self::line) and
/// its siblings, and export it with [`svg_file`](Self::svg_file) or [`csv_file`](Self::csv_file).
pub struct Chart {
    /// The stem of the chart's file names.
    pub name: String,
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

#[derive(Clone)]
pub struct Axis {
    /// The name of the quantity, with its unit as a suffix, such as `time_s`.
    pub key: String,
    pub log: bool,
    /// The range to show, or `None` to show all points.
    pub window: Option<(f64, f64)>,
}

pub struct Series {
    pub name: String,
    pub style: Style,
    /// A position in the palette. Without one, the series takes the next color, or a gray as a guide.
    pub color: Option<usize>,
    pub points: Points,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Line,
    Dots,
    /// A dashed reference line.
    Guide,
}

impl Axis {
    pub fn log(key: &str) -> Self {
        Self { log: true, ..key.into() }
    }
}

impl From<&str> for Axis {
    fn from(key: &str) -> Self {
        Self { key: key.into(), log: false, window: None }
    }
}

impl Chart {
    pub fn new(
        name: &str,
        title: impl Into<String>,
        x: impl Into<Axis>,
        y: impl Into<Axis>,
    ) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            x: x.into(),
            y: y.into(),
            series: Vec::new(),
        }
    }

    /// Creates a Nyquist chart with the point -1 and the unit circle. The axes are scaled so that
    /// the circle is round.
    pub fn nyquist(title: impl Into<String>) -> Self {
        let axis = |key: &str, window| Axis { window: Some(window), ..key.into() };
        let circle = (0..=96).map(|at| (f64::from(at) * TAU / 96.0).sin_cos());
        let half_width = 1.6 * svg::ASPECT_RATIO;
        let (x, y) =
            (axis("real", (-0.6 - half_width, half_width - 0.6)), axis("imaginary", (-1.9, 1.3)));
        Self::new("nyquist", title, x, y).with(Style::Guide, "unit circle", circle).with(
            Style::Guide,
            "critical point",
            [(-1.0, 0.0)],
        )
    }

    pub fn with(
        mut self,
        style: Style,
        name: &str,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        self.series.push(Series {
            name: name.into(),
            style,
            color: None,
            points: points.into_iter().collect(),
        });
        self
    }

    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(Style::Line, name, points)
    }

    pub fn lines(self, lines: impl IntoIterator<Item = (&'static str, Points)>) -> Self {
        lines.into_iter().fold(self, |chart, (name, points)| chart.line(name, points))
    }

    pub fn dot(self, name: &str, point: impl Into<Option<(f64, f64)>>) -> Self {
        self.with(Style::Dots, name, point.into())
    }

    /// Adds a horizontal reference line at `y`, which spans the series that were added before it.
    pub fn level(self, name: &str, y: f64) -> Self {
        let all = || self.series.iter().flat_map(|series| &series.points).map(|(x, _)| *x);
        let ends = all().reduce(f64::min).into_iter().chain(all().reduce(f64::max));
        self.with(Style::Guide, name, ends.map(|x| (x, y)))
    }

    /// Returns the name and the contents of the chart's SVG file.
    pub fn svg_file(&self) -> (String, String) {
        (format!("{}.svg", self.name), svg::draw(self))
    }

    /// Returns the name and the contents of a CSV file with the chart's points.
    pub fn csv_file(&self) -> (String, String) {
        let header = ["series", &self.x.key, &self.y.key].map(String::from).into();
        let rows = self.series.iter().flat_map(|Series { name, points, .. }| {
            points.iter().map(|(x, y)| vec![name.clone(), format!("{x:?}"), format!("{y:?}")])
        });
        (format!("{}.csv", self.name), csv([header].into_iter().chain(rows)))
    }
}

/// Formats rows as CSV. All rows must have the same length.
pub fn csv(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter().for_each(|row| writer.write_record(row).expect("all rows are of one length"));
    String::from_utf8_lossy(&writer.into_inner().expect("it is in memory")).into_owned()
}
