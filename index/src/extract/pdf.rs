//! The text of a PDF, page by page.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pdf_extract::{Document, PlainTextOutput, output_doc_page};

use super::{ExtractError, Text};

pub(super) fn read(bytes: &[u8], text: &mut Text) -> Result<(), ExtractError> {
    let mut document = guarded(|| Document::load_mem(bytes))?;
    if document.is_encrypted() {
        // Many documents are encrypted only to forbid printing, under an empty password.
        guarded(|| document.decrypt(""))?;
    }
    let mut outcome = Ok(());
    for number in document.get_pages().into_keys() {
        let mut page = String::new();
        // One page with an odd font should not cost the others.
        let read =
            guarded(|| output_doc_page(&document, &mut PlainTextOutput::new(&mut page), number));
        outcome = outcome.and(read);
        text.push(&page);
        text.gap();
        if text.is_full() {
            break;
        }
    }
    outcome
}

/// Runs `parse` and turns a panic into an error, since the PDF parser panics on much that it does
/// not expect.
fn guarded<T, E: ToString>(parse: impl FnOnce() -> Result<T, E>) -> Result<T, ExtractError> {
    let outcome = catch_unwind(AssertUnwindSafe(parse));
    outcome.map_err(|_| ExtractError::new("the PDF parser gave up"))?.map_err(ExtractError::new)
}
