// SPDX-License-Identifier: GPL-2.0

//! Tests of the classic engine, its formats and its checker. The model test covers ordinary operations.

mod damage;
mod fixture;
mod fsck_program;
mod fsck_random;
mod fsck_repairs;
mod limits;
mod placement;
mod probe;
mod util_linux;
mod worked_disk;
