//! The kernel for any processor: one table look-up per multiply.

use reed_solomon_erasure::galois_8::MUL_TABLE;

use super::combine::Lanes;

#[derive(Clone, Copy)]
pub(super) struct Scalar;

impl Lanes for Scalar {
    const WIDTH: usize = 1;
    type Vector = u8;
    type Operand = u8;
    type Factor = &'static [u8; 256];

    fn zero(self) -> u8 {
        0
    }

    fn load(self, bytes: &[u8]) -> u8 {
        bytes[0]
    }

    fn store(self, vector: u8, bytes: &mut [u8]) {
        bytes[0] = vector;
    }

    fn add(self, a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn operand(self, vector: u8) -> u8 {
        vector
    }

    fn add_operands(self, a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn factor(self, constant: u8) -> Self::Factor {
        &MUL_TABLE[usize::from(constant)]
    }

    fn mul(self, products: Self::Factor, operand: u8) -> u8 {
        products[usize::from(operand)]
    }
}
