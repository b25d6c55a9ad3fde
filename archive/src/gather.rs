//! Fetches many pieces with few requests, each opened before it is needed.

use std::collections::VecDeque;
use std::io::{self, Read};

use nines_codec::STRIPE_LEN;

use crate::{Place, Source};

/// Bytes between two pieces that are cheaper to read than to skip, since stripes come whole.
const MAX_GAP: u64 = STRIPE_LEN as u64;
/// Ranges open at once, which hide the round trips when pieces are scattered.
const MAX_OPEN: usize = 8;
/// Bytes of open ranges from which no further one is opened: a little more than one pack.
const AHEAD_LEN: u64 = 20 << 20;

/// One request.
struct Span {
    /// Those that it has yet to serve, in one pack. There is at least one.
    places: VecDeque<Place>,
    /// How far it has been read.
    at: u64,
    /// Its places all lie in the same stripes, so if one is lost, all are.
    is_narrow: bool,
}

impl Span {
    /// Makes a span of each run of places that `go_together`.
    fn all(
        places: &[Place],
        is_narrow: bool,
        go_together: fn(&Place, &Place) -> bool,
    ) -> Vec<Self> {
        let span =
            |run: &[Place]| Self { places: run.to_vec().into(), at: run[0].offset, is_narrow };
        places.chunk_by(go_together).map(span).collect()
    }

    fn end(&self) -> u64 {
        self.places.back().map_or(self.at, Place::end)
    }
}

enum Reader {
    Open(Box<dyn Read + Send>),
    Failed(io::Error),
    Lost,
}

/// The stored bytes of each of a list of places, in its order, or `None` for one that is lost. It is
/// not used after an error.
pub(crate) struct Gather<'a> {
    source: &'a dyn Source,
    places: VecDeque<Place>,
    waiting: VecDeque<Span>,
    open: VecDeque<(Span, Reader)>,
    /// The last piece, if the next place is the same.
    again: Option<Option<Vec<u8>>>,
}

impl<'a> Gather<'a> {
    pub(crate) fn new(source: &'a dyn Source, places: impl Iterator<Item = Place>) -> Self {
        let places: VecDeque<Place> = places.collect();
        let mut distinct = Vec::from(places.clone());
        distinct.dedup();
        let are_near = |a: &Place, b: &Place| {
            a.pack == b.pack && (a.end()..=a.end().saturating_add(MAX_GAP)).contains(&b.offset)
        };
        let waiting = Span::all(&distinct, false, are_near).into();
        Self { source, places, waiting, open: VecDeque::new(), again: None }
    }

    /// For a reader that can do without none of them.
    pub(crate) fn all(self) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        self.map(|piece| piece?.ok_or_else(crate::lost))
    }

    fn open_ahead(&mut self) {
        while self.open.len() < MAX_OPEN
            && self.open.iter().map(|(span, _)| span.end() - span.at).sum::<u64>() < AHEAD_LEN
            && let Some(span) = self.waiting.pop_front()
        {
            let reader = match span.places[0] {
                Place::UNKNOWN => Reader::Lost,
                Place { pack, .. } => self
                    .source
                    .read(pack, span.at..span.end())
                    .map_or_else(Reader::Failed, Reader::Open),
            };
            self.open.push_back((span, reader));
        }
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.open_ahead();
        let (mut span, mut reader) = self.open.pop_front().ok_or(io::ErrorKind::UnexpectedEof)?;
        let place = span.places[0];
        let read = match reader {
            Reader::Open(ref mut open) => take(open, place.offset - span.at, place.len).map(Some),
            Reader::Lost => Ok(None),
            Reader::Failed(error) => {
                reader = Reader::Lost;
                Err(error)
            }
        };
        let piece = match read {
            Err(error) if !self.source.is_lost(place.pack) => return Err(error),
            Err(_) if !span.is_narrow => return self.read_by_stripes(span),
            Err(_) => {
                reader = Reader::Lost;
                None
            }
            Ok(piece) => piece,
        };
        span.at = place.end();
        span.places.pop_front();
        if !span.places.is_empty() {
            self.open.push_front((span, reader));
        }
        Ok(piece)
    }

    /// A pack that has failed may have only one bad stripe.
    fn read_by_stripes(&mut self, mut span: Span) -> io::Result<Option<Vec<u8>>> {
        let share_stripes = |a: &Place, b: &Place| {
            let stripes = |it: &Place| [it.offset, it.end() - 1].map(|at| at / STRIPE_LEN as u64);
            stripes(a) == stripes(b)
        };
        let narrow = Span::all(span.places.make_contiguous(), true, share_stripes);
        for span in narrow.into_iter().chain(self.open.drain(..).map(|(span, _)| span)).rev() {
            self.waiting.push_front(span);
        }
        self.read()
    }
}

fn take(reader: &mut impl Read, skip: u64, len: u32) -> io::Result<Vec<u8>> {
    if skip > 0 {
        io::copy(&mut reader.take(skip), &mut io::sink())?;
    }
    let mut bytes = vec![0; len as usize];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

impl Iterator for Gather<'_> {
    type Item = io::Result<Option<Vec<u8>>>;

    fn next(&mut self) -> Option<Self::Item> {
        let place = self.places.pop_front()?;
        let bytes = self.again.take().map_or_else(|| self.read(), Ok);
        if self.places.front() == Some(&place) {
            self.again = bytes.as_ref().ok().cloned();
        }
        Some(bytes)
    }
}
