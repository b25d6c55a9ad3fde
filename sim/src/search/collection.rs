//! Reads a test collection in the SMART format: documents, queries and judgements.

use std::collections::{BTreeMap, BTreeSet};

/// Why text is not a collection.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CollectionError {
    /// There is no `.I` line.
    #[error("there are no {0}: each begins with a line such as `.I 1`")]
    NoRecords(&'static str),
    /// A judgement cannot be read.
    #[error("line {0} of the judgements is not `QUERY DOCUMENT` or `QUERY DOCUMENT GRADE`")]
    Judgement(usize),
    /// A judgement is of something that is not there.
    #[error("line {0} of the judgements names a query or a document that does not exist")]
    Unknown(usize),
    /// There is nothing to measure by.
    #[error("no document is judged relevant to any query")]
    NothingRelevant,
}

/// Documents, and queries whose right answers are known.
#[derive(Clone, Debug)]
pub struct Collection {
    /// Each document's id and text.
    pub(super) documents: Vec<(String, String)>,
    /// The queries that have any relevant documents, with the places of those.
    pub(super) queries: Vec<(String, BTreeSet<usize>)>,
}

impl Collection {
    /// Judgements name queries by position, from 1, and documents by id. Those with no grade, or
    /// a grade from 1 to 4, are relevant.
    pub fn parse(
        documents: &str,
        queries: &str,
        judgements: &str,
    ) -> Result<Self, CollectionError> {
        let documents = records(documents, "documents")?;
        let places: BTreeMap<&str, usize> =
            documents.iter().map(|(id, _)| id.trim_start_matches('0')).zip(0..).collect();
        let mut queries: Vec<_> = records(queries, "queries")?
            .into_iter()
            .map(|(_, text)| (text, BTreeSet::new()))
            .collect();
        for (line, number) in lines(judgements).zip(1..) {
            let fields: Vec<&str> = line.split_whitespace().collect();
            let integer =
                |text: &str| text.parse::<i64>().map_err(|_| CollectionError::Judgement(number));
            let (query, document, grade) = match fields[..] {
                [] => continue,
                [query, document] => (integer(query)?, document, 1),
                [query, document, grade] => (integer(query)?, document, integer(grade)?),
                _ => return Err(CollectionError::Judgement(number)),
            };
            let query = usize::try_from(query)
                .ok()
                .and_then(|query| queries.get_mut(query.checked_sub(1)?));
            let known = query.zip(places.get(document.trim_start_matches('0')));
            let ((_, relevant), &document) = known.ok_or(CollectionError::Unknown(number))?;
            relevant.extend((1..=4).contains(&grade).then_some(document));
        }
        queries.retain(|(_, relevant)| !relevant.is_empty());
        if queries.is_empty() {
            return Err(CollectionError::NothingRelevant);
        }
        Ok(Self { documents, queries })
    }
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.trim_start_matches('\u{feff}').lines().map(str::trim_end)
}

/// Each record's id, and its title (`.T`) and text (`.W`) together.
fn records(text: &str, what: &'static str) -> Result<Vec<(String, String)>, CollectionError> {
    let (mut records, mut wanted) = (Vec::<(String, String)>::new(), false);
    for line in lines(text) {
        if let Some(id) = line.strip_prefix(".I ") {
            records.push((id.trim().to_owned(), String::new()));
            wanted = false;
        } else if let [b'.', field @ b'A'..=b'Z'] = line.as_bytes() {
            wanted = matches!(field, b'T' | b'W');
        } else if let Some((_, text)) = records.last_mut().filter(|_| wanted) {
            text.extend([line, "\n"]);
        }
    }
    if records.is_empty() { Err(CollectionError::NoRecords(what)) } else { Ok(records) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DOCUMENTS: &str =
        "\u{feff}.I 5\r\n.T\r\ntitle\r\n.A\r\nauthor\r\n.W \r\ntext\r\n.I 6\n.W\nmore";
    const QUERIES: &str = ".I 004\n.W\nfirst\n.I 009\n.W\nsecond";

    #[test]
    fn queries_are_judged_by_position_and_documents_by_id() {
        let collection = Collection::parse(DOCUMENTS, QUERIES, "1 5 -1\n\n2 6 4 \n2 5 5").unwrap();
        assert_eq!(collection.documents[0], ("5".into(), "title\ntext\n".into()));
        assert_eq!(collection.queries, [("second\n".into(), BTreeSet::from([1]))]);
    }

    #[test]
    fn a_bad_judgement_is_named_by_its_line() {
        let error = |judgements| Collection::parse(DOCUMENTS, QUERIES, judgements).unwrap_err();
        assert_eq!(error("1 5\n1 five six"), CollectionError::Judgement(2));
        assert_eq!(error("0 5"), CollectionError::Unknown(1));
        assert_eq!(error("1 7"), CollectionError::Unknown(1));
        assert_eq!(error(""), CollectionError::NothingRelevant);
    }
}
