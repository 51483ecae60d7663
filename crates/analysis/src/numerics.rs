//! The numerical methods that the models share.

pub mod delay;
pub mod linearize;
pub mod margin;
pub mod solve;
pub mod trace;

pub type Complex = nalgebra::Complex<f64>;
