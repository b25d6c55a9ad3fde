//! The kernels for x86-64: AVX2, and GFNI on 256 and 512 bits.
//!
//! Safety: a kernel's value comes only from `detect`, so holding one proves that the processor has
//! its instructions. Every pointer comes from a slice or an array of the vector's length.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::combine::{Inputs, Lanes, Output, combine};
use super::tables::{MATRICES, NIBBLES};

/// Names a kernel's features once, for both the check and the code that relies on it.
macro_rules! entry_points {
    ($kernel:ident, $($feature:tt),+) => {
        impl $kernel {
            pub(super) fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&+).then_some(Self(()))
            }

            pub(super) fn combine(self, inputs: &Inputs, outputs: &mut [Output]) -> bool {
                $(#[target_feature(enable = $feature)])+
                fn enabled(lanes: $kernel, inputs: &Inputs, outputs: &mut [Output]) -> bool {
                    combine(lanes, inputs, outputs)
                }
                unsafe { enabled(self, inputs, outputs) }
            }
        }
    };
}

/// The part of [`Lanes`] that depends on the vector's width alone.
macro_rules! vectors {
    ($vector:ty, $zero:ident, $load:ident, $store:ident, $xor:ident) => {
        const WIDTH: usize = size_of::<$vector>();
        type Vector = $vector;

        #[inline(always)]
        fn zero(self) -> $vector {
            unsafe { $zero() }
        }

        #[inline(always)]
        fn load(self, bytes: &[u8]) -> $vector {
            unsafe { $load(bytes[..Self::WIDTH].as_ptr().cast()) }
        }

        #[inline(always)]
        fn store(self, vector: $vector, bytes: &mut [u8]) {
            unsafe { $store(bytes[..Self::WIDTH].as_mut_ptr().cast(), vector) }
        }

        #[inline(always)]
        fn add(self, a: $vector, b: $vector) -> $vector {
            unsafe { $xor(a, b) }
        }

        #[inline(always)]
        fn prefetch(self, bytes: &[u8], at: usize) {
            // A prefetch never faults, wherever it points.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(bytes.as_ptr().wrapping_add(at).cast()) }
        }
    };
}

/// Multiplies by looking up each nibble with a byte shuffle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

entry_points!(Avx2, "avx2");

impl Lanes for Avx2 {
    vectors!(
        __m256i,
        _mm256_setzero_si256,
        _mm256_loadu_si256,
        _mm256_storeu_si256,
        _mm256_xor_si256
    );
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

    #[inline(always)]
    fn operand(self, vector: __m256i) -> [__m256i; 2] {
        unsafe {
            let mask = _mm256_set1_epi8(15);
            [_mm256_and_si256(vector, mask), _mm256_and_si256(_mm256_srli_epi16::<4>(vector), mask)]
        }
    }

    #[inline(always)]
    fn add_operands(self, a: [__m256i; 2], b: [__m256i; 2]) -> [__m256i; 2] {
        [self.add(a[0], b[0]), self.add(a[1], b[1])]
    }

    #[inline(always)]
    fn factor(self, constant: u8) -> [__m256i; 2] {
        let [low, high] = &NIBBLES[usize::from(constant)];
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn mul(self, tables: [__m256i; 2], nibbles: [__m256i; 2]) -> __m256i {
        unsafe {
            let low = _mm256_shuffle_epi8(tables[0], nibbles[0]);
            _mm256_xor_si256(low, _mm256_shuffle_epi8(tables[1], nibbles[1]))
        }
    }
}

/// Multiplies with one affine instruction, on processors without AVX-512.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gfni256(());

entry_points!(Gfni256, "gfni", "avx2");

impl Lanes for Gfni256 {
    vectors!(
        __m256i,
        _mm256_setzero_si256,
        _mm256_loadu_si256,
        _mm256_storeu_si256,
        _mm256_xor_si256
    );
    type Operand = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    fn operand(self, vector: __m256i) -> __m256i {
        vector
    }

    #[inline(always)]
    fn add_operands(self, a: __m256i, b: __m256i) -> __m256i {
        self.add(a, b)
    }

    #[inline(always)]
    fn factor(self, constant: u8) -> __m256i {
        unsafe { _mm256_set1_epi64x(MATRICES[usize::from(constant)] as i64) }
    }

    #[inline(always)]
    fn mul(self, matrix: __m256i, operand: __m256i) -> __m256i {
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(operand, matrix) }
    }
}

/// Multiplies 64 bytes with one affine instruction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gfni512(());

entry_points!(Gfni512, "gfni", "avx512f", "avx512bw");

impl Lanes for Gfni512 {
    vectors!(
        __m512i,
        _mm512_setzero_si512,
        _mm512_loadu_si512,
        _mm512_storeu_si512,
        _mm512_xor_si512
    );
    type Operand = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    fn operand(self, vector: __m512i) -> __m512i {
        vector
    }

    #[inline(always)]
    fn add_operands(self, a: __m512i, b: __m512i) -> __m512i {
        self.add(a, b)
    }

    #[inline(always)]
    fn factor(self, constant: u8) -> __m512i {
        unsafe { _mm512_set1_epi64(MATRICES[usize::from(constant)] as i64) }
    }

    #[inline(always)]
    fn mul(self, matrix: __m512i, operand: __m512i) -> __m512i {
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(operand, matrix) }
    }
}
