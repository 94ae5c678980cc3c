//! `create -n`.

use super::{Assignment, Property, Source, Target, Value};
use crate::dataset::encryption::Choice;
use crate::dataset::{Contents, Dsl, name, zvol};
use crate::error::Result;

impl Dsl {
    /// Checks a new dataset's name and settings, but as in OpenZFS not its place. Gives the size of a
    /// volume, the settings, and then a refreservation that follows from those.
    pub fn preview_creation(
        &self,
        name: &str,
        volume_size: Option<u64>,
        is_sparse: bool,
        settings: &[(String, String)],
    ) -> Result<Vec<Property>> {
        name::check(name)?;
        let target = volume_size.map_or(Target::Filesystem, |_| Target::NewVolume);
        let mut above = name.rmatch_indices('/').map(|(end, _)| &name[..end]);
        let parent = above.find_map(|path| self.find_dir(path)).unwrap_or(self.root);
        let (choice, others) = Choice::take(settings)?;
        let suite = choice.check(&self.mos.features, self.suite_of(parent)?)?;
        let mut assignments = Assignment::parse_all(&self.mos.features, target, &others)?;
        Assignment::check_copies(&assignments, suite.is_some())?;
        let property = |name: &str, value| Property::new(name, value, Source::Local);
        let given = settings.iter().map(|(name, text)| property(name, Value::Text(text.clone())));
        let Some(size) = volume_size else { return Ok(given.collect()) };
        let block_size = assignments.iter().find(|it| it.name == "volblocksize");
        let block_size = block_size
            .and_then(Assignment::number)
            .map_or(zvol::DEFAULT_BLOCK_SIZE, |it| it as usize);
        let size = size.checked_next_multiple_of(block_size as u64).unwrap_or(size);
        zvol::check_size(size, block_size)?;
        let mut all =
            Vec::from_iter([property("volsize", Value::Bytes(size))].into_iter().chain(given));
        if !is_sparse && assignments.iter().all(|it| it.name != "refreservation") {
            assignments.push(Assignment::automatic_refreservation());
            self.resolve_reservation(
                parent,
                &Contents::Volume { size, block_size },
                &mut assignments,
            );
            let bytes = assignments.last().and_then(Assignment::number);
            all.extend(bytes.map(|bytes| property("refreservation", Value::Bytes(bytes))));
        }
        Ok(all)
    }
}
