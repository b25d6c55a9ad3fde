//! Fetches many pieces with few requests, each opened before it is needed.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use nines_codec::{BlobRef, STRIPE_LEN};

use crate::{Place, Source};

/// Bytes between two pieces that are cheaper to read than to skip, since stripes come whole.
const MAX_GAP: u64 = STRIPE_LEN as u64;
/// Ranges open at once, which hide the round trips when pieces are scattered.
const MAX_OPEN: usize = 8;
/// Bytes of open ranges from which no further one is opened: a little more than one pack.
const AHEAD_LEN: u64 = 20 << 20;

/// One request, and how many places it has yet to serve.
struct Span {
    blob: BlobRef,
    range: Range<u64>,
    places: usize,
}

/// The stored bytes of each of a list of places, in its order. It is not used after an error.
pub(crate) struct Gather<'a> {
    source: &'a dyn Source,
    places: VecDeque<Place>,
    waiting: VecDeque<Span>,
    open: VecDeque<(Span, Box<dyn Read + Send>)>,
    /// The last piece, if the next place is the same.
    again: Option<Vec<u8>>,
}

impl<'a> Gather<'a> {
    pub(crate) fn new(source: &'a dyn Source, places: impl Iterator<Item = Place>) -> Self {
        let places: VecDeque<Place> = places.collect();
        let mut waiting = VecDeque::<Span>::new();
        let mut last = None;
        for place in places.iter().filter(|&place| last.replace(place) != Some(place)) {
            match waiting.back_mut() {
                Some(Span { blob, range, places })
                    if *blob == place.pack
                        && (range.end..=range.end + MAX_GAP).contains(&place.offset) =>
                {
                    range.end = place.end();
                    *places += 1;
                }
                _ => waiting.push_back(Span {
                    blob: place.pack,
                    range: place.offset..place.end(),
                    places: 1,
                }),
            }
        }
        Self { source, places, waiting, open: VecDeque::new(), again: None }
    }

    fn read(&mut self, place: Place) -> io::Result<Vec<u8>> {
        while self.open.len() < MAX_OPEN
            && self.open.iter().map(|(span, _)| span.range.end - span.range.start).sum::<u64>()
                < AHEAD_LEN
            && let Some(span) = self.waiting.pop_front()
        {
            let reader = self.source.read(span.blob, span.range.clone())?;
            self.open.push_back((span, reader));
        }
        let (span, reader) = self.open.front_mut().ok_or(io::ErrorKind::UnexpectedEof)?;
        if place.offset > span.range.start {
            io::copy(&mut reader.take(place.offset - span.range.start), &mut io::sink())?;
        }
        let mut bytes = vec![0; place.len as usize];
        reader.read_exact(&mut bytes)?;
        span.range.start = place.end();
        span.places -= 1;
        if span.places == 0 {
            self.open.pop_front();
        }
        Ok(bytes)
    }
}

impl Iterator for Gather<'_> {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let place = self.places.pop_front()?;
        let bytes = self.again.take().map_or_else(|| self.read(place), Ok);
        if self.places.front() == Some(&place) {
            self.again = bytes.as_ref().ok().cloned();
        }
        Some(bytes)
    }
}
