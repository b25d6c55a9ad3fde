//! Chooses the fastest kernel that this processor runs correctly.

mod combine;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::array;
use std::sync::OnceLock;

pub(crate) use combine::{Factors, Output};
use combine::{Inputs, combine};

use crate::DATA_ROWS;
use crate::field::Symbol;

/// The kernel in use: `gfni`, `avx2`, `neon` or `scalar`. It is the fastest that the processor can
/// run, unless the environment's `NINES_KERNEL` names another of those.
pub fn kernel() -> &'static str {
    Kernel::best().name()
}

/// A kernel that this processor can run. A variant's value exists only if its instructions were
/// detected.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Gfni512(x86::Gfni512),
    #[cfg(target_arch = "x86_64")]
    Gfni256(x86::Gfni256),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
    Scalar,
}

impl Kernel {
    fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Gfni512(_) | Self::Gfni256(_) => "gfni",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Scalar => "scalar",
        }
    }

    pub(crate) fn best() -> Self {
        static BEST: OnceLock<Kernel> = OnceLock::new();
        // A faulty kernel would write rows that are found to be wrong only when they are needed. So
        // a kernel is used only if it matches the scalar one on a sample.
        *BEST.get_or_init(|| {
            let (expected, named) = (Self::Scalar.sample(), std::env::var("NINES_KERNEL").ok());
            let sound = Self::supported().filter(|kernel| kernel.sample() == expected);
            sound.min_by_key(|it| named.as_deref() != Some(it.name())).unwrap_or(Self::Scalar)
        })
    }

    /// The kernels that this processor can run, fastest first.
    pub(crate) fn supported() -> impl Iterator<Item = Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::Gfni512::detect().map(Self::Gfni512),
            #[cfg(target_arch = "x86_64")]
            x86::Gfni256::detect().map(Self::Gfni256),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Self::Neon),
            Some(Self::Scalar),
        ];
        kernels.into_iter().flatten()
    }

    /// Fills each output with its combination of the input blocks.
    pub(crate) fn combine(self, blocks: &[&[u8]; DATA_ROWS], outputs: &mut [Output]) {
        let inputs: Inputs = blocks.map(|block| block.split_at(block.len() / 2));
        let done = match self {
            #[cfg(target_arch = "x86_64")]
            Self::Gfni512(lanes) => lanes.combine(&inputs, outputs),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni256(lanes) => lanes.combine(&inputs, outputs),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.combine(&inputs, outputs),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(lanes) => combine(lanes, &inputs, outputs),
            Self::Scalar => false,
        };
        if !done {
            combine(scalar::Scalar, &inputs, outputs);
        }
    }

    /// The results of a small fixed job that takes both main paths through the loop.
    fn sample(self) -> Vec<[u8; SAMPLE_LEN]> {
        let mut noise = blake3::Hasher::new().finalize_xof();
        let mut blocks = [[0; SAMPLE_LEN]; DATA_ROWS];
        noise.fill(blocks.as_flattened_mut());
        let mut symbols = [[[0; 2]; DATA_ROWS]; 4];
        noise.fill(symbols.as_flattened_mut().as_flattened_mut());
        let factors = symbols.map(|row| row.map(|symbol| Factors::from(Symbol(symbol))));

        let mut rows = vec![[0; SAMPLE_LEN]; factors.len()];
        let mut outputs: Vec<_> =
            factors.iter().zip(&mut rows).map(|(factors, row)| Output::new(factors, row)).collect();
        let (one, three) = outputs.split_at_mut(1);
        let blocks = array::from_fn(|i| &blocks[i][..]);
        self.combine(&blocks, one);
        self.combine(&blocks, three);
        rows
    }
}

/// Bytes in a block of the self-check: one tile of the widest kernel, and a tail.
const SAMPLE_LEN: usize = 2 * (512 + 3);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fastest_supported_kernel_passes_its_self_check() {
        let fastest = Kernel::supported().next().unwrap();
        assert_eq!(format!("{:?}", Kernel::best()), format!("{fastest:?}"));
    }
}
