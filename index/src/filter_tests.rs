//! What the filters promise: no false negatives, few false positives, small differences, safe parsing.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{BlobProbe, Census, Claim, Holdings, WordProbe, Words};

fn blob(n: u32) -> [u8; 32] {
    blake3::hash(&n.to_le_bytes()).into()
}

fn thin(blobs: std::ops::Range<u32>) -> impl Iterator<Item = ([u8; 32], Claim)> {
    blobs.map(|n| (blob(n), Claim::Holds(1)))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn every_claim_is_read_back_with_its_width() {
    let claim = |n: u32| match n % 11 {
        0 => Claim::Hoards,
        width => Claim::Holds(width as u8),
    };
    for count in [1, 70, 5000] {
        let holdings = Holdings::new((0..count).map(|n| (blob(n), claim(n))));
        for n in 0..count {
            assert_eq!(holdings.claim(&BlobProbe::new(&blob(n))), Some(claim(n)));
        }
    }
    assert_eq!(Holdings::default().claim(&BlobProbe::new(&blob(0))), None);
}

#[test]
fn a_thousand_full_filters_invent_under_a_hundredth_of_a_holder() {
    let members: Vec<_> = (0..1000).map(|m| Holdings::new(thin(m * 128..(m + 1) * 128))).collect();
    assert_eq!(members[0].filter().size(), MIN_FILTER_BYTES);
    let blobs = 10_000;
    let phantoms: usize = (0..blobs)
        .map(|n| BlobProbe::new(&blob(1_000_000 + n)))
        .map(|probe| members.iter().filter(|member| member.claim(&probe).is_some()).count())
        .sum();
    assert!(phantoms < blobs as usize / 500, "{phantoms} phantoms");
}

#[test]
fn a_census_finds_what_each_filter_does() {
    let claims = |member: u32| {
        let count = if member == 7 { 900 } else { [0, 50, 50, 200][member as usize % 4] };
        let claim =
            |n: u32| if n.is_multiple_of(5) { Claim::Hoards } else { Claim::Holds(n as u8 % 5) };
        (0..count).map(move |n| (blob(member * 3 + n), claim(n)))
    };
    let members: Vec<_> = (0..200).map(|member| Holdings::new(claims(member))).collect();
    let census = Census::new(members.clone());
    for blob in (0..2000).map(|n| blob(n % 1000)) {
        let probe = BlobProbe::new(&blob);
        let plain = members.iter().enumerate().filter_map(|(at, m)| Some((at, m.claim(&probe)?)));
        assert_eq!(census.claims(&blob), plain.collect::<Vec<_>>());
    }
}

#[test]
fn words_are_found_and_others_seldom() {
    let words = Words::new((0..3276).map(|n| format!("wörd{n}")));
    assert!((0..3276).all(|n| words.contains(&WordProbe::new(&format!("wörd{n}")))));
    let wrong = (0..10_000).filter(|n| words.contains(&WordProbe::new(&format!("x{n}")))).count();
    assert!(wrong < 130, "{wrong} false hits");
}

#[test]
fn additions_and_removals_travel_as_small_differences() {
    let first = Holdings::new(thin(0..1500));
    let added = first.rebuilt(thin(0..1501));
    let removed = added.rebuilt(thin(1..1501));
    let one = first.filter().diff(added.filter()).unwrap();
    let two = added.filter().diff(removed.filter()).unwrap();
    assert!(one.encode().len() < 50);
    let both = Diff::decode(&one.then(&two).encode()).unwrap();
    let result = Holdings::from(first.filter().apply(&both).unwrap());
    assert_eq!(result, removed);
    assert_eq!(result.claim(&BlobProbe::new(&blob(0))), None);
}

#[test]
fn a_count_that_hovers_at_a_step_resizes_once() {
    let small = Holdings::new(thin(0..1024));
    let grown = small.rebuilt(thin(0..1025));
    assert_eq!(small.filter().diff(grown.filter()), None);
    assert_eq!(grown.rebuilt(thin(0..1000)).filter().size(), grown.filter().size());
    assert!(grown.rebuilt(thin(0..100)).filter().size() < small.filter().size());
}

#[test]
fn filters_survive_encoding_whether_empty_sparse_or_full() {
    for count in [0, 1, 13, 128, 3000] {
        let holdings = Holdings::new(thin(0..count));
        assert_eq!(&Filter::decode(&holdings.filter().encode()).unwrap(), holdings.filter());
    }
}

#[test]
fn filters_that_match_everything_or_are_huge_are_refused() {
    let all_ones = [&[VERSION, 9, PLAIN][..], &[0xff; 512]].concat();
    assert_eq!(Filter::decode(&all_ones), Err(FilterError::Overfull));
    assert_eq!(Filter::decode(&[VERSION, 24, SPARSE]), Err(FilterError::Size));
    assert_eq!(Filter::decode(&[VERSION, 23, SPARSE]), Err(FilterError::Malformed));
    assert_eq!(Filter::decode(&[VERSION, 200, SPARSE]), Err(FilterError::Size));
    assert_eq!(Filter::decode(&[2, 9, SPARSE]), Err(FilterError::Version(2)));
    assert_eq!(Filter::default().apply(&Diff(vec![0])), Err(FilterError::Malformed));
}

#[test]
fn the_formats_are_frozen() {
    let holdings = Holdings::new([([1; 32], Claim::Hoards), ([2; 32], Claim::Holds(3))]);
    let (one, two) = (Words::new(["nine"]), Words::new(["nine", "ten"]));
    assert_eq!(hex(&holdings.filter().digest()), "da9480e79ccb29dc8b486c72c221d152");
    assert_eq!(hex(&one.filter().encode()), "0109015d8005a8028005cc065c");
    assert_eq!(hex(&one.filter().diff(two.filter()).unwrap().encode()), "01fa019c04a009a6079606");
    assert_eq!(hex(&Filter::default().encode()), "010000");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::with_cases(2000)
    })]

    #[test]
    fn no_bytes_break_the_parsers(
        exponent in 0u8..40,
        layout in 0u8..3,
        body in prop::collection::vec(any::<u8>(), 0..24),
    ) {
        if let Ok(filter) = Filter::decode(&[&[VERSION, exponent, layout], &body[..]].concat()) {
            prop_assert!(filter.size() <= MIN_FILTER_BYTES);
        }
        if let Ok(diff) = Diff::decode(&[&[VERSION], &body[..]].concat()) {
            prop_assert!(diff.flips() <= body.len());
            let base = Words::new(["nine"]);
            if let Ok(changed) = base.filter().apply(&diff) {
                prop_assert_eq!(&changed.apply(&diff).unwrap(), base.filter());
            }
        }
    }
}

#[test]
fn words_that_are_added_give_the_filter_of_them_all_until_it_is_full() {
    let terms: Vec<String> = (0..1000).map(|number| format!("term{number}")).collect();
    let few = crate::Words::default().refilled(100, &mut terms[..100].iter().cloned());
    let add = |end: usize| few.with(&mut terms[100..end].iter().map(String::as_str));
    assert_eq!(add(300), Some(crate::Words::new(&terms[..300])));
    assert_eq!(add(1000), None);
}
