//! What a plot shows, and the same as CSV.

use std::f64::consts::TAU;

use super::svg;

pub type Points = Vec<(f64, f64)>;

pub struct Chart {
    /// Of its files.
    pub name: String,
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

#[derive(Clone)]
pub struct Axis {
    /// Its name, which ends in its unit.
    pub key: String,
    pub log: bool,
    /// What it shows, if that is not all of the points.
    pub window: Option<(f64, f64)>,
}

pub struct Series {
    pub name: String,
    pub style: Style,
    pub points: Points,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Line,
    Dots,
    /// A dashed line to compare with.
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

    /// With -1 and the unit circle, and as wide as makes that round.
    pub fn nyquist(title: impl Into<String>) -> Self {
        let axis = |key: &str, window| Axis { window: Some(window), ..key.into() };
        let circle = (0..=96).map(|at| (f64::from(at) * TAU / 96.0).sin_cos());
        let half_width = 1.6 * svg::ASPECT;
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
        self.series.push(Series { name: name.into(), style, points: points.into_iter().collect() });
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

    /// A guide at this height, across the series so far.
    pub fn level(self, name: &str, y: f64) -> Self {
        let all = || self.series.iter().flat_map(|series| &series.points).map(|(x, _)| *x);
        let ends = all().reduce(f64::min).into_iter().chain(all().reduce(f64::max));
        self.with(Style::Guide, name, ends.map(|x| (x, y)))
    }

    pub fn svg_file(&self) -> (String, String) {
        (format!("{}.svg", self.name), svg::draw(self))
    }

    pub fn csv_file(&self) -> (String, String) {
        let header = ["series", &self.x.key, &self.y.key].map(String::from).into();
        let rows = self.series.iter().flat_map(|Series { name, points, .. }| {
            points.iter().map(|(x, y)| vec![name.clone(), format!("{x:?}"), format!("{y:?}")])
        });
        (format!("{}.csv", self.name), csv([header].into_iter().chain(rows)))
    }
}

pub fn csv(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter().for_each(|row| writer.write_record(row).expect("all rows are of one length"));
    String::from_utf8_lossy(&writer.into_inner().expect("it is in memory")).into_owned()
}
