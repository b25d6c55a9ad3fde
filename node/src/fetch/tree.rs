//! Moves a blob's tree over a stream, in constant memory.

use std::sync::Arc;

use nines_codec::{BlobRef, Layout, Tree};
use tokio::sync::mpsc;

use super::pieces::Pieces;
use crate::error::Fault;
use crate::net::stream::Stream;
use crate::runtime::{self, Bridge, blocking};

/// Bytes of a tree moved at a time.
const PIECE_LEN: u64 = 256 << 10;

pub(crate) async fn write(stream: &mut Stream, tree: Arc<Tree>) -> Result<(), Fault> {
    let len = tree.layout().tree_len();
    for offset in (0..len).step_by(PIECE_LEN as usize) {
        let (tree, mut piece) = (tree.clone(), vec![0; PIECE_LEN.min(len - offset) as usize]);
        let piece = blocking(move || tree.read_at(offset, &mut piece).map(|()| piece)).await;
        stream.write(piece.map_err(|_| Fault::Lost)?.into()).await?;
    }
    Ok(())
}

/// Reads a blob's tree, and checks it against the id.
pub(crate) async fn read(stream: &mut Stream, blob: BlobRef) -> Result<Tree, Fault> {
    let ((pieces, inbox), len) = (mpsc::channel(1), Layout::new(blob.size).tree_len());
    let reader = Pieces::new(inbox, len, Bridge::current());
    let check = runtime::job(move || Tree::read_from(blob, reader));
    let feed = async move {
        for offset in (0..len).step_by(PIECE_LEN as usize) {
            let mut piece = vec![0; PIECE_LEN.min(len - offset) as usize];
            stream.read(&mut piece, &0.into()).await?;
            pieces.send(Ok(piece.into())).await.map_err(|_| Fault::Garbled)?;
        }
        Ok::<_, Fault>(())
    };
    let (tree, fed) = tokio::join!(check, feed);
    fed.and(tree.map_err(|_| Fault::Garbled))
}
