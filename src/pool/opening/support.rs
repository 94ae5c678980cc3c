//! What zublk does about each feature flag, and about older formats.

use crate::dataset::Dsl;
use crate::error::{Error, Result};
use crate::format::dsl::DIR_USED_BREAKDOWN;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::nvlist::NvList;
use crate::format::object_type::ObjectType;
use crate::format::uberblock::FEATURES_VERSION;
use crate::object::{DIRECTORY, Features};

/// The last pool version before feature flags.
const LAST_LEGACY_VERSION: u64 = 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Support {
    /// zublk reads and writes it.
    Used,
    /// zublk never activates it, and keeps what OpenZFS made with it intact.
    Kept,
    /// While it is active, the pool can only be read.
    ReadOnly,
    Refused,
}

pub fn support(feature: Feature) -> Support {
    use Feature::*;
    match feature {
        AsyncDestroy | EmptyBpobj | Lz4Compress | SpacemapHistogram | EnabledTxg | HoleBirth
        | ExtensibleDataset | Sha512 | Blake3 | ZstdCompress | SpacemapV2 | LogSpacemap
        | DeviceRemoval | ObsoleteCounts | ZpoolCheckpoint | AllocationClasses | DeviceRebuild
        | HeadErrlog | VdevZapsV2 | LargeBlocks | FilesystemLimits | FastDedup | Skein | Edonr
        | Encryption | Draid | RaidzExpansion => Support::Used,
        _ => Support::Kept,
    }
}

/// Whether new pools enable a feature. They leave out those that, once OpenZFS used them, would
/// stop zublk from serving a volume or writing the pool.
pub fn is_default(feature: Feature) -> bool {
    support(feature) <= Support::Kept
}

fn refused(name: &str) -> Error {
    Error::Unsupported(format!("the pool uses the feature {name}, which"))
}

/// Refuses a pool that a label shows we could not even read.
pub fn check_label(label: &NvList) -> Result<()> {
    let version = label.need_u64(ConfigKey::Version)?;
    if !(1..=LAST_LEGACY_VERSION).contains(&version) && version != FEATURES_VERSION {
        return Err(Error::Unsupported(format!("pool version {version}")));
    }
    for (guid, _) in label.list(ConfigKey::FeaturesForRead).into_iter().flat_map(NvList::iter) {
        if Feature::from_guid(guid).is_none_or(|feature| support(feature) == Support::Refused) {
            return Err(refused(&guid.escape_debug().to_string()));
        }
    }
    Ok(())
}

/// Refuses a pool that we could not read. Otherwise gives the features that keep us from writing
/// it.
pub fn check_features(features: &Features) -> Result<Vec<String>> {
    let known = features.active().map(|feature| (feature.name().to_owned(), support(feature)));
    let unknown = features.unknown.iter().map(|(guid, is_readable)| {
        (
            guid.escape_debug().to_string(),
            if *is_readable { Support::ReadOnly } else { Support::Refused },
        )
    });
    let lacking = known.chain(unknown).filter(|(_, support)| *support > Support::Kept);
    lacking
        .map(
            |(name, support)| {
                if support == Support::Refused { Err(refused(&name)) } else { Ok(name) }
            },
        )
        .collect()
}

/// What a pool has left over, from before an upgrade, that we cannot write.
pub async fn legacy_layout(dsl: &Dsl) -> Result<Option<String>> {
    if dsl.mos.get_word(DIRECTORY, DirectoryKey::Deflate).await? != Some(1) {
        return Ok(Some("counts space as pools before version 3 did".into()));
    }
    if let Some((&id, _)) =
        dsl.dirs.iter().find(|(_, dir)| dir.phys.flags & DIR_USED_BREAKDOWN == 0)
    {
        return Ok(Some(format!("has {}, made before pool version 13", dsl.dir_name(id))));
    }
    for (&id, dataset) in &dsl.datasets {
        if dsl.mos.dnode(dataset.phys.deadlist).await?.object_type != ObjectType::DEADLIST {
            return Ok(Some(format!("has {}, made before pool version 26", dsl.name(id))));
        }
    }
    Ok(None)
}
