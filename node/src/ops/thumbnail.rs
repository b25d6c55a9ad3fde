//! Makes a small picture of a photo. The decoder runs in a child process, with limits.

use std::io::{self, Cursor, Write};

use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, ImageResult, Limits};
use tokio::sync::Semaphore;

use super::job::Job;
use super::subject::Resolver;
use crate::api::Subject;
use crate::error::{Error, Exit, Result};
use crate::runtime::{self, child};

/// The hidden command that runs [`make_thumbnail`].
const COMMAND: &str = "make-thumbnail";
/// Pixels of its longer side, and bytes of the result.
const SIDE: u32 = 320;
const MAX_THUMBNAIL_LEN: usize = 1 << 20;
/// Bytes of the file, and of its pixels: those of a camera with 64 million.
const MAX_PICTURE_LEN: u64 = 40 << 20;
const MAX_PIXEL_BYTES: u64 = 200 << 20;
const MAX_MEMORY_BYTES: u64 = 384 << 20;

/// A view asks for dozens at once.
static TURNS: Semaphore = Semaphore::const_new(2);

impl Resolver {
    /// Sends a JPEG, or a PNG of a picture that is partly transparent, as the job's output.
    pub(crate) async fn thumbnail(&self, subject: Subject, job: &Job) -> Result<()> {
        let (turn, opened) = (TURNS.acquire().await, self.open(&subject, job).await?);
        let shrink = move |size: u64, feed: &dyn Fn(&mut dyn Write) -> io::Result<()>| {
            let _turn = turn;
            match size <= MAX_PICTURE_LEN {
                true => Ok(child::run(&[COMMAND, &size.to_string()], feed, MAX_THUMBNAIL_LEN)?),
                false => Ok(Vec::new()),
            }
        };
        let thumbnail = if opened.is_plain() {
            opened.check_whole()?;
            let (blobs, file) = (opened.blobs, opened.item.root);
            let feed =
                move |to: &mut dyn Write| io::copy(&mut blobs.reader(file, 0..file.size), to);
            runtime::job(move || shrink(file.size, &|to| feed(to).map(drop))).await
        } else {
            let path = opened.path.clone();
            self.with_archive(&opened, move |archive| {
                let file = archive.entry(&path)?;
                shrink(file.size(), &|to| {
                    Ok(archive.read(&file, 0..u64::MAX, to).map_err(Error::from)?)
                })
            })
            .await
        }?;
        if thumbnail.is_empty() {
            let message = "it is not a picture of a known kind, or is damaged or too large".into();
            return Err(Error::Reported { exit: Exit::Failed, message });
        }
        job.send(thumbnail.into()).await
    }
}

/// Limits this process, reads a picture of `len` bytes from standard input, and writes its thumbnail
/// to standard output. The program must call it for `make-thumbnail LEN`.
pub fn make_thumbnail(len: usize) -> Result<()> {
    let picture = child::confine_and_read(MAX_MEMORY_BYTES, len)?;
    Ok(io::stdout().write_all(&shrink(&picture).map_err(io::Error::other)?)?)
}

fn shrink(picture: &[u8]) -> ImageResult<Vec<u8>> {
    let mut decoder =
        ImageReader::new(Cursor::new(picture)).with_guessed_format()?.into_decoder()?;
    let mut limits = Limits::default();
    limits.max_alloc = Some(MAX_PIXEL_BYTES);
    limits.reserve(decoder.total_bytes())?;
    let orientation = decoder.orientation()?;
    let mut small = DynamicImage::from_decoder(decoder)?;
    if small.width().max(small.height()) > SIDE {
        small = small.thumbnail(SIDE, SIDE);
    }
    small.apply_orientation(orientation);
    let mut bytes = Cursor::new(Vec::new());
    match small.color().has_alpha() {
        true => small.into_rgba8().write_to(&mut bytes, ImageFormat::Png)?,
        false => small.into_rgb8().write_to(&mut bytes, ImageFormat::Jpeg)?,
    }
    Ok(bytes.into_inner())
}
