// SPDX-License-Identifier: GPL-2.0

//! One piece of damage: a field that gets a telling value, or a block that is overwritten.

use crate::dice::Dice;
use crate::fields::{Field, Fields, Role};
use crate::{Medium, Sample};

const SECTOR_LEN: u64 = 512;

/// Makes edits, and keeps a list of them.
pub(crate) struct Editor<'a> {
    pub(crate) sample: &'a Sample,
    pub(crate) medium: &'a Medium,
    /// What has been done, in words.
    pub(crate) story: Vec<String>,
}

impl Editor<'_> {
    /// Changes some of `fields`, or one of their blocks. Returns the blocks that it wrote to.
    pub(crate) fn edit(&mut self, fields: &Fields, dice: &mut Dice<'_>) -> Vec<u64> {
        if dice.one_in(8) {
            return vec![self.edit_block(fields, dice)];
        }
        let class = dice.pick(&fields.classes);
        let (field, peer) = (*dice.pick(&class.fields), *dice.pick(&class.fields));
        let (old, ones) = (self.get(fields, field), u64::MAX >> (64 - 8 * field.len));
        let known = &self.sample.fields;
        let mut changes = Vec::new();
        let new = match (dice.below(16), class.role) {
            (0..3, Role::Block) => *dice.pick(&known.metadata),
            (3..6, Role::Block) => *dice.pick(&known.blocks),
            (0..3, Role::Inode) => *dice.pick(&known.directories),
            (3..6, Role::Inode) => *dice.pick(&known.inodes),
            (0..3 | 6, _) => old.wrapping_add(dice.below(17) as u64).wrapping_sub(8),
            (3..6 | 7, _) => old ^ (1 << dice.below(8 * field.len as usize)),
            (8 | 9, _) => self.get(fields, peer),
            (10, _) => {
                changes.push((peer, old));
                self.get(fields, peer)
            }
            (11 | 12, _) => *dice.pick(&[0, 1, 2, ones, ones - 1, ones / 2, ones / 2 + 1, b'/'.into()]),
            (13, _) => (1_u64 << dice.below(8 * field.len as usize)).wrapping_sub(dice.below(3) as u64),
            (14, _) => dice.number(1),
            _ => dice.number(8),
        };
        changes.push((field, new & ones));
        for &(field, value) in &changes {
            self.story.push(format!(
                "{} at byte {}: {} to {value}",
                class.name,
                field.at,
                self.get(fields, field)
            ));
            let mut bytes = value.to_le_bytes();
            let bytes = &mut bytes[..field.len as usize];
            if fields.is_big_endian {
                bytes.reverse();
            }
            self.medium.put(field.at, bytes);
        }
        changes.iter().map(|(field, _)| field.at / self.sample.block_size()).collect()
    }

    fn get(&self, fields: &Fields, field: Field) -> u64 {
        let mut bytes = self.medium.get(field.at, field.len);
        if fields.is_big_endian {
            bytes.reverse();
        }
        Dice(&bytes).number(bytes.len())
    }

    fn edit_block(&mut self, fields: &Fields, dice: &mut Dice<'_>) -> u64 {
        let (size, block, other) =
            (self.sample.block_size(), *dice.pick(&fields.metadata), *dice.pick(&fields.metadata));
        let (at, bytes, what) = match dice.below(7) {
            0 => (0, vec![*dice.pick(&[0, 0xff, 1]); size as usize], "one byte throughout"),
            1 => (0, self.medium.get(other * size, size), "another block"),
            // The header of a v2 block is kept, so that the rest is believed.
            2 => (32, self.medium.get(other * size + 32, size - 32), "the rest of another block"),
            3 => {
                let mut noise = vec![0; SECTOR_LEN as usize];
                let at = dice.below((size / SECTOR_LEN) as usize) as u64 * SECTOR_LEN;
                fastrand::Rng::with_seed(dice.number(2)).fill(&mut noise);
                (at, noise, "a sector of noise")
            }
            // As an indirect block, it makes a tree of millions of blocks out of one.
            4 => {
                let pointer = (*dice.pick(&[block, other]) as u32).to_le_bytes();
                let pointer = &pointer[..*dice.pick(&[4, 2])];
                (0, pointer.repeat(size as usize / pointer.len()), "one pointer throughout")
            }
            _ => {
                let at = dice.below(size as usize - 7) as u64;
                let len = *dice.pick(&[1, 2, 4, 8]);
                (at, dice.number(8).to_le_bytes()[..len].to_vec(), "a few bytes")
            }
        };
        self.story.push(format!("block {block}, from byte {at}: {what}, {:?}", &bytes[..bytes.len().min(8)]));
        self.medium.put(block * size + at, &bytes);
        block
    }
}
