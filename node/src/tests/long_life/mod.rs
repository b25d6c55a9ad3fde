//! The test of a long life: 4 to 8 real nodes live through months of ordinary mishaps.
//!
//! A [`story`] is drawn from a seed. The [`users`] act on it and the [`machines`] suffer it, the
//! [`model`] notes what each user was told was safe, and the [`audit`] asks for all of that back. Some
//! stories have [`editors`] too.

mod audit;
mod editors;
mod machines;
mod model;
mod story;
mod users;

use std::ops::Range;

use machines::{HOUR, Life, MINUTE};
use story::{Act, Step, Story, USERS};

use crate::runtime::{Rule, simulation};

/// Plays a story, with one rule of keeping switched off or with none, and gives the first fault.
fn play(story: &Story, off: Option<Rule>) -> Option<String> {
    simulation::run_seeded(story.seed, async |world| {
        world.switch_off(off);
        let mut life = Life::begin(world, story).await;
        for &step in &story.steps {
            life.pass(MINUTE + HOUR * step.hours).await;
            println!("{step}");
            if step.act == Act::Rest {
                life.rest(step.dice).await;
            } else if life.rouse(step.member).await {
                if step.member < USERS {
                    life.act(step).await;
                }
                life.edit_folder(step).await;
                life.befall(step).await;
            }
            if !life.faults.is_empty() {
                return life.faults.into_iter().next();
            }
        }
        life.end().await;
        life.faults.into_iter().next()
    })
}

fn kind(fault: &str) -> &str {
    fault.split(':').next().unwrap()
}

/// `NINES_SEEDS`, like `1..201`.
fn seeds(otherwise: Range<u64>) -> Range<u64> {
    std::env::var("NINES_SEEDS").map_or(otherwise, |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}

#[test]
fn all_that_was_called_safe_comes_back_through_a_long_life() {
    play_all(seeds(5..7).map(Story::new));
}

#[test]
fn the_copies_of_three_editors_end_alike_and_lose_nothing_through_a_long_life() {
    play_all(seeds(7..9).map(Story::with_editors));
}

/// With `NINES_SHRINK` set, a story that fails is first cut down, which takes some minutes.
fn play_all(stories: impl Iterator<Item = Story>) {
    let mut failed = Vec::new();
    for mut story in stories {
        let Some(fault) = play(&story, None) else { continue };
        if std::env::var_os("NINES_SHRINK").is_some() {
            let fails = |story: &_| play(story, None).is_some_and(|it| kind(&it) == kind(&fault));
            story = story.shrink(fails);
        }
        println!("{story}Seed {} fails, since {fault}", story.seed);
        failed.push(story.seed);
    }
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

fn written(seed: u64, members: usize, steps: Vec<Step>) -> Story {
    Story { seed, members, has_grace: true, has_editors: false, steps }
}

#[test]
fn what_was_forgotten_stays_so_after_an_image_that_was_taken_while_cut_off() {
    use Act::*;
    let acts = [Travel, BackUp, BackUp, BackUp, TakeImage, Rest, KeepLast, Rest, ReturnToImage];
    let steps = acts.map(|act| Step { hours: 0, member: 0, act, dice: 0 }).into();
    assert_eq!(play(&Story { has_grace: false, ..written(1, 4, steps) }, None), None);
}

#[test]
fn a_file_that_another_has_published_is_not_called_safe_while_cut_off() {
    use Act::*;
    let steps = [(1, TakeImage), (0, Publish), (1, Travel), (1, Publish), (1, ReturnToImage)];
    let steps = steps.map(|(member, act)| Step { hours: 1, member, act, dice: 0 }).into();
    assert_eq!(play(&written(48, 6, steps), None), None);
}

#[test]
fn a_recovered_machine_undoes_a_forget_that_was_dated_years_ahead() {
    use Act::*;
    let acts = [BackUp, BackUp, SetClock, Forget, Die, Promote, Undo];
    let acts = acts.into_iter().zip([0, 1, 2, 1, 0, 0, 0]);
    let steps = acts.map(|(act, dice)| Step { hours: 1, member: 0, act, dice }).collect();
    assert_eq!(play(&written(1, 4, steps), None), None);
}

/// A story that needs a rule. Most are written, since a drawn one seldom brings the rare things together.
fn story_against(rule: Rule, seed: u64) -> Story {
    use Act::*;
    let steps: &[_] = match rule {
        Rule::DropOnlyOnKnowledge => &[(0, 0, BackUp), (200, 0, Die)],
        Rule::WithdrawalsCanBeUndone => &[(0, 0, BackUp), (1, 0, Forget), (1, 0, Undo)],
        Rule::RelyOnlyOnWhatIsThere => &[(0, 0, BackUp), (0, 0, Rest), (0, 0, Blight)],
        Rule::ChunksCanMove => return Story::new(seed),
        Rule::RetentionKeepsASurvivor => {
            &[(0, 0, BackUp), (0, 0, Rest), (0, 0, Travel), (0, 0, BackUp), (0, 0, KeepLast)]
        }
        Rule::RowsTravelWithAllContracts => &[
            (0, 0, Publish),
            (0, 0, Rest),
            (0, 1, Publish),
            (0, 1, Rest),
            (0, 1, GoAway),
            (0, 2, Die),
            (0, 0, Rest),
            (0, 3, Die),
            (0, 4, Die),
            (0, 0, Rest),
            (0, 0, Withdraw),
        ],
        Rule::SilenceIsAFault => &[(0, 0, Travel), (0, 0, BackUp), (48, 0, Undo)],
    };
    // These dice give the longest journey and an absence of 46 days, and keep one snapshot.
    let steps = steps.iter().map(|&(hours, member, act)| Step { hours, member, act, dice: 116 });
    let has_grace = rule == Rule::WithdrawalsCanBeUndone;
    Story { has_grace, ..written(seed, 8, steps.collect()) }
}

/// With the rule, the same story passes.
fn fails_without(rule: Rule, story: impl Fn(u64) -> Story) {
    let fault = |seed| Some((seed, play(&story(seed), Some(rule))?));
    let (seed, fault) = seeds(1..201).find_map(fault).expect("every seed passes");
    assert_eq!(play(&story(seed), None), None);
    println!("Without {rule:?}, seed {seed} fails, since {fault}");
}

#[test]
#[ignore = "it tries seed after seed"]
fn a_long_life_fails_without_any_one_rule_of_keeping() {
    for rule in Rule::ALL {
        fails_without(rule, |seed| story_against(rule, seed));
    }
}
