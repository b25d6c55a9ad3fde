//! GF(2^16) as `reed-solomon-erasure` defines it, and interpolation over it.

use std::ops::{Add, Div, Mul};

use reed_solomon_erasure::Field as _;
use reed_solomon_erasure::galois_16::Field;

use crate::{DATA_ROWS, Point};

/// `high·x + low` over GF(2^8), where x² = 2x + 128. Adding and subtracting are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Symbol(pub(crate) [u8; 2]);

impl Symbol {
    pub(crate) const ZERO: Self = Self([0, 0]);
    pub(crate) const ONE: Self = Self([0, 1]);
}

impl From<Point> for Symbol {
    fn from(point: Point) -> Self {
        Self(point.0.to_be_bytes())
    }
}

impl Add for Symbol {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(Field::add(self.0, other.0))
    }
}

impl Mul for Symbol {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self(Field::mul(self.0, other.0))
    }
}

impl Div for Symbol {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        Self(Field::div(self.0, other.0))
    }
}

/// The sum of the products of `a` and `b`, pair by pair.
pub(crate) fn dot(
    a: impl IntoIterator<Item = Symbol>,
    b: impl IntoIterator<Item = Symbol>,
) -> Symbol {
    a.into_iter().zip(b).fold(Symbol::ZERO, |sum, (a, b)| sum + a * b)
}

/// The Lagrange basis over ten distinct points.
pub(crate) struct Basis {
    points: [Symbol; DATA_ROWS],
    weights: [Symbol; DATA_ROWS],
}

impl Basis {
    /// The caller has checked that the points are distinct.
    pub(crate) fn new(points: &[Point; DATA_ROWS]) -> Self {
        let points = points.map(Symbol::from);
        let weights = points.map(|own| {
            let others = points.iter().filter(|&&other| other != own);
            Symbol::ONE / others.fold(Symbol::ONE, |product, &other| product * (own + other))
        });
        Self { points, weights }
    }

    /// What to multiply each of the ten rows by, so that they add up to the row at `point`.
    pub(crate) fn coefficients(&self, point: Point) -> [Symbol; DATA_ROWS] {
        // Each coefficient needs the product of all the distances but its own: first those before
        // it, then those after.
        let distances = self.points.map(|own| own + point.into());
        let mut coefficients = self.weights;
        let (mut before, mut after) = (Symbol::ONE, Symbol::ONE);
        for (up, down) in (0..DATA_ROWS).zip((0..DATA_ROWS).rev()) {
            coefficients[up] = coefficients[up] * before;
            coefficients[down] = coefficients[down] * after;
            before = before * distances[up];
            after = after * distances[down];
        }
        coefficients
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_symbol_but_zero_has_an_inverse() {
        for symbol in (1..=u16::MAX).map(|n| Symbol::from(Point(n))) {
            assert_eq!(symbol * (Symbol::ONE / symbol), Symbol::ONE);
        }
    }
}
