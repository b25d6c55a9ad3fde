//! Each GF(2^8) constant in the forms that vector instructions multiply by.

use reed_solomon_erasure::galois_8::MUL_TABLE;

/// For each constant, its products with the 16 low nibbles and with the 16 high nibbles.
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (constant, nibble) = (i / 16, i % 16);
        tables[constant][0][nibble] = MUL_TABLE[constant][nibble];
        tables[constant][1][nibble] = MUL_TABLE[constant][nibble << 4];
        i += 1;
    }
    tables
};

/// For each constant, multiplying by it as a bit matrix for `GF2P8AFFINEQB`, whose byte `7 - i`
/// picks the input bits that make output bit `i`. GFNI's own multiply is for another field.
#[cfg(target_arch = "x86_64")]
pub(super) static MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (constant, input, output) = (i / 64, i / 8 % 8, i % 8);
        let bit = (MUL_TABLE[constant][1 << input] >> output) & 1;
        matrices[constant] |= (bit as u64) << (8 * (7 - output) + input);
        i += 1;
    }
    matrices
};

#[cfg(test)]
mod tests {
    use super::*;

    fn check(product: impl Fn(usize, u8) -> u8) {
        for (constant, expected) in MUL_TABLE.iter().enumerate() {
            assert!((0..=255).map(|byte| product(constant, byte)).eq(*expected), "{constant}");
        }
    }

    #[test]
    fn nibble_tables_multiply() {
        check(|constant, byte| {
            let [low, high] = NIBBLES[constant];
            low[usize::from(byte & 15)] ^ high[usize::from(byte >> 4)]
        });
    }

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn matrices_multiply_under_a_model_of_the_affine_instruction() {
        let affine = |matrix: u64, byte: u8| {
            let parity = |i: usize| (matrix.to_le_bytes()[7 - i] & byte).count_ones() as u8 & 1;
            (0..8).fold(0, |result, i| result | (parity(i) << i))
        };
        // The instruction's well-known identity and bit reversal pin the model's bit order.
        assert_eq!(affine(0x0102_0408_1020_4080, 0b1101_0010), 0b1101_0010);
        assert_eq!(affine(0x8040_2010_0804_0201, 0b1101_0010), 0b0100_1011);
        check(|constant, byte| affine(MATRICES[constant], byte));
    }
}
