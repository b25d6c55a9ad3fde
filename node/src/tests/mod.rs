//! Tests of the node's formats, and of real nodes among members that send whatever a test chooses.

mod advice;
mod cards;
mod clocks;
mod community;
mod connections;
mod drive;
mod folders;
pub(crate) mod formats;
mod keeping;
mod liars;
mod life;
mod limits;
mod long_life;
mod mock;
mod queues;
mod shares;
mod simulator;
mod standing;
mod strangers;
mod trace;
mod year;
