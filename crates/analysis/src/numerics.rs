//! The numerical methods that every model uses.

pub mod delay;
pub mod margin;
pub mod solve;
pub mod trace;

pub type Complex = nalgebra::Complex<f64>;
