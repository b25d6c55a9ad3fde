//! The paper's example and theorems, and the fast methods against plain ones.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::Allocation::{Greedy, Proportional, Uniform};

fn example(offline: f64) -> Problem<'static> {
    Problem::new(&[1, 1, 4], 12, offline).unwrap()
}

fn used(sizes: &[u64], replicas: &[u64]) -> u128 {
    sizes.iter().zip(replicas).map(|(&size, &count)| u128::from(size) * u128::from(count)).sum()
}

/// The least summed unavailability, by trying everything.
fn brute_force(sizes: &[u64], capacity: u64, offline: f64) -> f64 {
    let Some((size, others)) = sizes.split_first() else { return 0.0 };
    (0..=capacity / size)
        .map(|x| offline.powi(x as i32) + brute_force(others, capacity - x * size, offline))
        .fold(f64::INFINITY, f64::min)
}

/// The paper's Algorithm 1, one replica at a time.
fn greedy_step_by_step(sizes: &[u64], mut free: u64, offline: f64) -> Vec<u64> {
    let mut replicas = vec![0; sizes.len()];
    loop {
        let worth = |file: usize| offline.powi(replicas[file] as i32) / sizes[file] as f64;
        let file = (0..sizes.len()).min_by(|&a, &b| worth(b).total_cmp(&worth(a))).unwrap();
        let Some(left) = free.checked_sub(sizes[file]) else { return replicas };
        free = left;
        replicas[file] += 1;
    }
}

#[test]
fn the_optimum_favours_small_files_as_members_grow_unreliable() {
    for (offline, best) in [
        (0.01, [2, 2, 2]),
        (0.3660, [2, 2, 2]),
        (0.3661, [4, 4, 1]),
        (0.7328, [4, 4, 1]),
        (0.7330, [6, 6, 0]),
        (0.99, [6, 6, 0]),
    ] {
        assert_eq!(example(offline).optimum().unwrap(), best, "at {offline}");
    }
}

#[test]
fn equal_replicas_are_at_worst_a_quarter_above_the_optimum_in_the_example() {
    let ratio = |problem: Problem| {
        problem.unavailability(&[2, 2, 2]) / problem.unavailability(&problem.optimum().unwrap())
    };
    let worst = (1..1000).map(|p| ratio(example(f64::from(p) / 1000.0))).fold(0.0, f64::max);
    assert!((worst - 1.25).abs() < 0.01, "{worst}");
}

#[test]
fn uniform_shares_bytes_and_proportional_shares_replicas() {
    assert_eq!(example(0.5).replicas(Uniform), [4, 4, 1]);
    assert_eq!(example(0.5).replicas(Proportional), [2, 2, 2]);
}

#[test]
fn randomized_rounding_uses_the_whole_capacity_on_average() {
    let (sizes, rng) = ([3, 5, 9], &mut ChaCha8Rng::seed_from_u64(1));
    let problem = Problem::new(&sizes, 60, 0.5).unwrap();
    for rule in [Uniform, Proportional] {
        let sum: u128 =
            (0..4000).map(|_| used(&sizes, &problem.randomized(rule, rng).unwrap())).sum();
        assert!((sum as f64 / 4000.0 - 60.0).abs() < 0.4, "{rule}: {sum}");
    }
    assert_eq!(problem.randomized(Greedy, rng), None);
}

#[test]
fn extreme_capacities_sizes_and_chances_are_answered() {
    for sizes in [&[1, 1, 4][..], &[1], &[u64::MAX, u64::MAX]] {
        for (capacity, offline) in
            [0, u64::MAX].into_iter().flat_map(|c| [0.0, 0.5, 1.0].map(|p| (c, p)))
        {
            let problem = Problem::new(sizes, capacity, offline).unwrap();
            let by_rule = [Greedy, Uniform, Proportional].map(|rule| problem.replicas(rule));
            for replicas in by_rule.into_iter().chain(problem.optimum()) {
                assert!(used(sizes, &replicas) <= capacity.into());
                assert!((0.0..=1.0).contains(&problem.unavailability(&replicas)));
            }
        }
    }
    let huge = Problem::new(&[1, 1, 4], 6_000_000_000_000, 0.5).unwrap().optimum().unwrap();
    assert_eq!(huge, [1_000_000_000_002, 1_000_000_000_002, 999_999_999_999]);
}

#[test]
fn bad_problems_are_refused() {
    assert_eq!(Problem::new(&[], 1, 0.5).unwrap_err(), Error::Files);
    assert_eq!(Problem::new(&[1, 0], 1, 0.5).unwrap_err(), Error::ZeroSize(1));
    assert_eq!(Problem::new(&[1], 1, 1.5).unwrap_err(), Error::Chance(1.5));
    let large = Problem::new(&[1_000_003, 999_999_937], 1 << 40, 0.5).unwrap();
    assert!(large.optimum().unwrap_err().to_string().contains("greedy"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), ..Default::default() })]

    #[test]
    fn the_optimum_equals_brute_force(
        sizes in prop::collection::vec(1..9u64, 1..5), capacity in 0..40u64, offline in 0.01..0.99,
    ) {
        let problem = Problem::new(&sizes, capacity, offline).unwrap();
        let replicas = problem.optimum().unwrap();
        let best = brute_force(&sizes, capacity, offline) / sizes.len() as f64;
        prop_assert!(used(&sizes, &replicas) <= capacity.into());
        prop_assert!((problem.unavailability(&replicas) / best - 1.0).abs() < 1e-9);
    }

    #[test]
    fn greedy_is_the_papers_and_keeps_its_bound(
        sizes in prop::collection::vec(1..30u64, 1..9), capacity in 0..140u64, offline in 0.01..0.99,
    ) {
        let problem = Problem::new(&sizes, capacity, offline).unwrap();
        let greedy = problem.replicas(Greedy);
        prop_assert_eq!(&greedy, &greedy_step_by_step(&sizes, capacity, offline));
        let best = problem.unavailability(&problem.optimum().unwrap());
        prop_assert!(problem.unavailability(&greedy) < best / offline);
    }

    #[test]
    fn proportional_is_within_the_number_of_files_of_the_optimum(
        sizes in prop::collection::vec(1..30u64, 2..9), times in 1..6u64, offline in 0.01..0.99,
    ) {
        let problem = Problem::new(&sizes, times * sizes.iter().sum::<u64>(), offline).unwrap();
        let bound = sizes.len() as f64 * problem.unavailability(&problem.optimum().unwrap());
        prop_assert!(problem.unavailability(&problem.replicas(Proportional)) < bound);
    }
}
