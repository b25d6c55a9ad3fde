//! Reads some pages of a manifest in order, fetching several at a time.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, PoisonError};

use crate::gather::Gather;
use crate::manifest::{MAX_PAGE_LEN, Record, parse_page};
use crate::root::{Location, Root};
use crate::{Archive, Entry, Result};

/// Stored bytes of pages that are fetched together: those of about 40,000 files.
const PAGES_AHEAD_LEN: usize = 2 << 20;

pub(crate) type Page = Arc<[Record]>;

/// The records of some pages, in order. It ends after an error, and a lost page is one.
pub(crate) struct Records<'a> {
    archive: &'a Archive<'a>,
    pages: VecDeque<usize>,
    /// The stored bytes of the next pages that lie in packs, or `None` for one that is lost.
    fetched: VecDeque<Option<Vec<u8>>>,
    page: Page,
    taken: usize,
}

impl<'a> Records<'a> {
    pub(crate) fn new(archive: &'a Archive<'a>, pages: impl Iterator<Item = usize>) -> Self {
        let (pages, fetched) = (pages.collect(), VecDeque::new());
        Self { archive, pages, fetched, page: [].into(), taken: 0 }
    }

    pub(crate) fn entries(
        self,
        wanted: impl Fn(&Path) -> bool,
    ) -> impl Iterator<Item = Result<Entry>> {
        self.filter_map(move |record| match record {
            Ok(Record::Entry(entry)) if wanted(&entry.path) => Some(Ok(entry)),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        })
    }

    /// Each page's number, and its records unless it is lost. It is not used after an error.
    pub(crate) fn pages(mut self) -> impl Iterator<Item = Result<(usize, Option<Page>)>> {
        std::iter::from_fn(move || self.next_page().transpose())
    }

    fn next_page(&mut self) -> Result<Option<(usize, Option<Page>)>> {
        let recent = self.archive.recent.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some((number, page)) = recent
            && self.fetched.is_empty()
            && self.pages.front() == Some(&number)
        {
            self.pages.pop_front();
            return Ok(Some((number, Some(page))));
        }
        let Some((number, bytes)) = self.next_bytes()? else { return Ok(None) };
        Ok(Some((number, bytes.map(|bytes| self.parse(number, &bytes)).transpose()?)))
    }

    pub(crate) fn next_bytes(&mut self) -> Result<Option<(usize, Option<Vec<u8>>)>> {
        let archive = self.archive;
        let Some(&number) = self.pages.front() else { return Ok(None) };
        let bytes = match &archive.root.pages[number].location {
            Location::Inline(bytes) => Some(bytes.clone()),
            Location::Packed(_) | Location::Named(_) => {
                if self.fetched.is_empty() {
                    self.fetch()?;
                }
                let stored = self.fetched.pop_front().flatten();
                stored.map(|stored| archive.keys.load(stored, MAX_PAGE_LEN)).transpose()?
            }
        };
        self.pages.pop_front();
        Ok(Some((number, bytes)))
    }

    pub(crate) fn parse(&self, number: usize, bytes: &[u8]) -> Result<Page> {
        let Root { format, pages, data, .. } = &*self.archive.root;
        let next = pages.get(number + 1).map(|page| &page.start);
        let page: Page = parse_page((*format, bytes), &pages[number].start, next, data)?.into();
        *self.archive.recent.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((number, page.clone()));
        Ok(page)
    }

    /// Pages are read whole and at once, since their reader may pause for hours between two. Those
    /// of a snapshot alternate between old and new packs, so they are asked for pack by pack.
    fn fetch(&mut self) -> Result<()> {
        let (mut places, mut len) = (Vec::new(), 0);
        for &page in &self.pages {
            let place = match &self.archive.root.pages[page].location {
                Location::Inline(_) => continue,
                Location::Packed(place) => *place,
                Location::Named(name) => self.archive.look_up(name)?,
            };
            places.push((place, places.len()));
            len += place.len as usize;
            if len >= PAGES_AHEAD_LEN {
                break;
            }
        }
        places.sort_unstable_by_key(|(place, _)| (place.pack, place.offset));
        self.fetched.resize(places.len(), None);
        let pieces = Gather::new(self.archive.source, places.iter().map(|(place, _)| *place));
        for ((_, turn), stored) in places.iter().zip(pieces) {
            self.fetched[*turn] = stored?;
        }
        Ok(())
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.taken == self.page.len() {
            let page = self.next_page().transpose()?;
            match page.and_then(|(_, page)| page.ok_or_else(|| crate::lost().into())) {
                Ok(page) => (self.page, self.taken) = (page, 0),
                Err(error) => {
                    self.pages.clear();
                    return Some(Err(error));
                }
            }
        }
        self.taken += 1;
        Some(Ok(self.page[self.taken - 1].clone()))
    }
}
