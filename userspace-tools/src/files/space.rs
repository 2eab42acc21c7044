// SPDX-License-Identifier: GPL-2.0

//! Changing which blocks a file has: `truncate` and the modes of `fallocate`.
//!
//! These take as many transactions as they need. If space runs out between two, the first ones stand.

use std::ops::Range;

use disk::namespace::Touch;
use disk::Error::{FileTooBig, Invalid, Unsupported};
use disk::{FileBlock, Funding, Ino, Inode, Progress, Span, Target, Tx, Work};

use super::{Files, HostEngine, Node, Result, PROTECTED};

impl<E: HostEngine> Files<E> {
    /// Sets a file's size. Unless it grows, every block past its end is freed.
    pub fn truncate(&mut self, ino: Ino, size: u64) -> Result {
        let file = self.file(ino)?;
        file.forbid(PROTECTED)?;
        self.check_size(size)?;
        if size > file.attributes().size {
            self.grow(&file, size)
        } else {
            self.cut(&file, size, Some(Touch::Content))
        }
    }

    /// Gives blocks to the holes in `bytes`, and unless `keep_size` makes the file reach their end.
    pub fn preallocate(&mut self, ino: Ino, bytes: Range<u64>, keep_size: bool) -> Result {
        let file = self.file_with_extents(ino, &bytes)?;
        self.check_size(bytes.end)?;
        self.promote(&file)?;
        let mut at = bytes.start;
        while at < bytes.end {
            match self.run_at(&file, at..bytes.end)? {
                (Target::Hole, end) => {
                    let hole = self.blocks_of(&(at..end));
                    self.change(&file, Work::Map, Some(Touch::Status), |tx, file| {
                        self.engine.allocate(tx, file, hole, Funding::Available)
                    })?;
                }
                (_, end) => at = end,
            }
        }
        if !keep_size && bytes.end > file.attributes().size {
            self.grow(&file, bytes.end)?;
        }
        Ok(())
    }

    /// Makes `bytes` read as zeros, and frees the whole blocks among them. The size stays.
    pub fn punch(&mut self, ino: Ino, bytes: Range<u64>) -> Result {
        let file = self.file_with_extents(ino, &bytes)?;
        self.check_size(bytes.end)?;
        if let Some(mut content) = self.inline_data(&file) {
            let len = content.len() as u64;
            content[bytes.start.min(len) as usize..bytes.end.min(len) as usize].fill(0);
            return self.change(&file, Work::Inode, Some(Touch::Content), |_, file| {
                self.engine.write_inline(file, &content).then_some(()).ok_or(Invalid)
            });
        }
        let whole_start = bytes.start.next_multiple_of(self.block_size()).min(bytes.end);
        let whole = whole_start..(bytes.end - bytes.end % self.block_size()).max(whole_start);
        if whole.is_empty() {
            self.change(&file, Work::Inode, Some(Touch::Content), |_, _| Ok(()))?;
        } else {
            self.unmap(&file, &whole)?;
        }
        self.zero_in_block(&file, bytes.start..whole.start)?;
        self.zero_in_block(&file, whole.end..bytes.end)
    }

    /// Takes `bytes`, which are whole blocks and end before the file does, out of the file.
    pub fn collapse(&mut self, ino: Ino, bytes: Range<u64>) -> Result {
        let file = self.file_with_extents(ino, &bytes)?;
        let size = file.attributes().size;
        self.check_shift(&bytes, bytes.end < size)?;
        self.promote(&file)?;
        self.unmap(&file, &bytes)?;
        let gap = self.blocks_of(&bytes);
        self.in_steps(&file, Span::onwards(gap.end), Some(Touch::Content), |tx, file, span| {
            let progress = self.engine.shift(tx, file, span, -(gap.len() as i64))?;
            if progress == Progress::Done {
                file.attributes.size = size - (bytes.end - bytes.start);
            }
            Ok(progress)
        })
    }

    /// Opens a hole at `bytes`, which are whole blocks and start within the file.
    pub fn insert(&mut self, ino: Ino, bytes: Range<u64>) -> Result {
        let file = self.file_with_extents(ino, &bytes)?;
        let size = file.attributes().size;
        self.check_shift(&bytes, bytes.start < size)?;
        let size = size.saturating_add(bytes.end - bytes.start);
        self.check_size(size)?;
        self.promote(&file)?;
        let gap = self.blocks_of(&bytes);
        self.in_steps(&file, Span::onwards(gap.start), Some(Touch::Content), |tx, file, span| {
            let progress = self.engine.shift(tx, file, span, gap.len() as i64)?;
            file.attributes.size = size;
            Ok(progress)
        })
    }

    /// Runs `step` on what is left of `span`, each time in a new transaction, until it is done.
    pub(super) fn in_steps(
        &self,
        file: &Node<'_, E>,
        span: Span,
        touch: Option<Touch>,
        step: impl Fn(&Tx<'_, E>, &mut Inode<E::Body>, Span) -> disk::Result<Progress>,
    ) -> Result {
        let mut progress = Progress::More(span);
        while let Progress::More(span) = progress {
            progress = self.change(file, Work::Map, touch, |tx, file| step(tx, file, span))?;
        }
        Ok(())
    }

    /// Shortens a file. An orphan record stands for as long as blocks remain past its end.
    pub(super) fn cut(&self, file: &Node<'_, E>, size: u64, touch: Option<Touch>) -> Result {
        self.note_freeing();
        let inline = self.inline_data(file);
        let past_end = Span::onwards(FileBlock(size.div_ceil(self.block_size())));
        self.in_steps(file, past_end, touch, |tx, file, span| {
            let progress = match &inline {
                Some(content) => {
                    self.engine.write_inline(file, &content[..size.min(content.len() as u64) as usize]);
                    Progress::Done
                }
                None => self.engine.unmap(tx, file, span)?,
            };
            file.attributes.size = size;
            if file.attributes.links > 0 {
                self.engine.set_orphan(tx, file, progress != Progress::Done)?;
            }
            Ok(progress)
        })?;
        // Linux's Minix driver counts on this when it lengthens the file, and `mmap` shows the whole block.
        self.zero_tail(file, size)
    }

    fn grow(&self, file: &Node<'_, E>, size: u64) -> Result {
        self.zero_tail(file, file.attributes().size)?;
        self.change(file, Work::Inode, Some(Touch::Content), |_, file| {
            file.attributes.size = size;
            Ok(())
        })
    }

    fn unmap(&self, file: &Node<'_, E>, bytes: &Range<u64>) -> Result {
        self.in_steps(file, self.blocks_of(bytes), Some(Touch::Content), |tx, file, span| {
            self.engine.unmap(tx, file, span)
        })
    }

    /// The checks that every mode of `fallocate` starts with.
    fn file_with_extents(&self, ino: Ino, bytes: &Range<u64>) -> Result<Node<'_, E>> {
        let file = self.file(ino)?;
        file.forbid(PROTECTED)?;
        if !E::JOURNALED {
            return Err(Unsupported.into());
        }
        if bytes.is_empty() {
            return Err(Invalid.into());
        }
        Ok(file)
    }

    fn check_size(&self, size: u64) -> Result {
        if size > self.limits().file_size {
            return Err(FileTooBig.into());
        }
        Ok(())
    }

    fn check_shift(&self, bytes: &Range<u64>, is_within_file: bool) -> Result {
        if !is_within_file || (bytes.start | bytes.end) % self.block_size() != 0 {
            return Err(Invalid.into());
        }
        Ok(())
    }
}
