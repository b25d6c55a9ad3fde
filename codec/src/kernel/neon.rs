//! The kernel for 64-bit Arm: it looks up each nibble with a table instruction.
//!
//! Safety: the kernel's value comes only from `detect`, so holding one proves that the processor
//! has NEON. Every pointer comes from a slice of the vector's length.
#![allow(unsafe_code)]

use std::arch::aarch64::{
    uint8x16_t, vandq_u8, vdupq_n_u8, veorq_u8, vld1q_u8, vqtbl1q_u8, vshrq_n_u8, vst1q_u8,
};

use super::combine::Lanes;
use super::tables::NIBBLES;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }
}

impl Lanes for Neon {
    const WIDTH: usize = 16;
    type Vector = uint8x16_t;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    fn zero(self) -> uint8x16_t {
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> uint8x16_t {
        unsafe { vld1q_u8(bytes[..Self::WIDTH].as_ptr()) }
    }

    #[inline(always)]
    fn store(self, vector: uint8x16_t, bytes: &mut [u8]) {
        unsafe { vst1q_u8(bytes[..Self::WIDTH].as_mut_ptr(), vector) }
    }

    #[inline(always)]
    fn add(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
        unsafe { veorq_u8(a, b) }
    }

    #[inline(always)]
    fn operand(self, vector: uint8x16_t) -> [uint8x16_t; 2] {
        unsafe { [vandq_u8(vector, vdupq_n_u8(15)), vshrq_n_u8::<4>(vector)] }
    }

    #[inline(always)]
    fn add_operands(self, a: [uint8x16_t; 2], b: [uint8x16_t; 2]) -> [uint8x16_t; 2] {
        [self.add(a[0], b[0]), self.add(a[1], b[1])]
    }

    #[inline(always)]
    fn factor(self, constant: u8) -> [uint8x16_t; 2] {
        let [low, high] = &NIBBLES[usize::from(constant)];
        [self.load(low), self.load(high)]
    }

    #[inline(always)]
    fn mul(self, tables: [uint8x16_t; 2], nibbles: [uint8x16_t; 2]) -> uint8x16_t {
        unsafe { veorq_u8(vqtbl1q_u8(tables[0], nibbles[0]), vqtbl1q_u8(tables[1], nibbles[1])) }
    }
}
