//! Making a pool.

use std::sync::Arc;

use super::{Ending, Engine};
use crate::block::Store;
use crate::dataset::encryption::Choice;
use crate::dataset::property::{Assignment, Target};
use crate::dataset::{Dsl, name};
use crate::disk::Host;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::uberblock::{FEATURES_VERSION, Uberblock};
use crate::format::{Guid, Txg, words};
use crate::object::{DIRECTORY, Mos, Writer, zap};
use crate::pool::api::CreateOptions;
use crate::pool::config::Config;
use crate::pool::opening::{layout, support};
use crate::pool::space_maps::SpaceMaps;
use crate::pool::{Caller, Pool, PoolSettings};
use crate::runtime;
use crate::space::Allocator;
use crate::vdev::{Class, Kind, Node, Tree};
use crate::volume::{Journal, Pipeline};

/// Keys the checksums that take a salt.
pub(super) async fn store_salt(mos: &mut Mos) -> Result<()> {
    let salt = words::to_bytes(&[(); 4].map(|()| runtime::random()));
    mos.store.set_salt(std::array::from_fn(|index| salt[index]));
    mos.set(DIRECTORY, DirectoryKey::ChecksumSalt, zap::Value::raw(&salt)).await
}

fn is_wanted(feature: Feature, settings: &PoolSettings) -> bool {
    !settings.disabled.contains(&feature)
        && settings.compatibility.as_ref().is_none_or(|(_, allowed)| allowed.contains(&feature))
        && feature.dependencies().iter().all(|&needed| is_wanted(needed, settings))
}

/// Writes a new pool and leaves it exported.
pub async fn create(host: Arc<dyn Host>, options: &CreateOptions) -> Result<Guid> {
    name::check_pool(&options.name)?;
    let settings = PoolSettings::parse(&*host, &options.properties)?;
    if settings.is_read_only {
        refuse!("'readonly' can be chosen only at import");
    }
    settings.check_compatibility(None)?;
    let (tops, mut spares) =
        layout::build(&*host, &options.vdevs, settings.ashift, options.force, Txg::INITIAL).await?;
    if !tops.iter().any(|top| top.class == Class::Normal) {
        refuse!("a pool needs at least one vdev for its data");
    }
    if !options.force {
        layout::check_redundancy(std::iter::empty(), &tops)?;
    }
    let mut root = Node::new(Kind::Root, tops);
    root.config.set(ConfigKey::CreateTxg, Txg::INITIAL.0);
    let mut config = Config::new(&options.name, &root);
    config.mark_in_use(&*host);
    let store = Arc::new(Store::new(Tree::new(root)?, 4 << 20, true));
    let tree = store.tree();

    let mut mos = Mos::format(store.clone()).await?;
    for &feature in Feature::ALL
        .iter()
        .filter(|&&feature| support::is_default(feature) && is_wanted(feature, &settings))
    {
        mos.enable(feature, Txg::INITIAL).await?;
    }
    for &feature in &settings.enabled {
        mos.enable(feature, Txg::INITIAL).await?;
    }
    if tree.allocating(Class::Special) + tree.allocating(Class::Dedup) > 0 {
        mos.features.require(Feature::AllocationClasses)?;
    }
    if tree.tops.iter().any(|top| top.node.kind == Kind::Draid) {
        mos.features.require(Feature::Draid)?;
    }
    let (choice, others) = Choice::take(&options.root_properties)?;
    choice.check(&mos.features, None)?;
    Assignment::parse_all(&mos.features, Target::Filesystem, &others)?;
    if options.dry_run {
        return Ok(config.guid());
    }
    choice.plan(&mos.features, None, options.key.as_ref())?;
    for (name, value) in
        [(DirectoryKey::Deflate, 1), (DirectoryKey::CreationVersion, FEATURES_VERSION)]
    {
        mos.set_word(DIRECTORY, name, value).await?;
    }
    store_salt(&mut mos).await?;
    layout::initialize(&*host, &config, &tree.root.children).await?;

    let pipeline = Arc::new(Pipeline::new(
        store.clone(),
        Journal::create(None, 1, 0)?,
        Txg::INITIAL - 1,
        Txg::INITIAL,
    ));
    let space_maps = SpaceMaps::new(pipeline.clone());
    space_maps.follow(&tree);
    space_maps.start_allocator_task();
    let mut writer = Writer::new(
        store,
        pipeline.advance().await,
        Allocator::new(pipeline.lease_queues.clone()),
        &mos.features,
    );
    let dsl = match Dsl::format(
        mos,
        &mut writer,
        &options.name,
        &options.root_properties,
        options.key.as_ref(),
    )
    .await
    {
        Ok(dsl) => dsl,
        Err(error) => {
            pipeline.end();
            space_maps.stop_allocator_task().await;
            return Err(error);
        }
    };
    let mut engine =
        Engine::new(Pool::assemble(host, space_maps, dsl, config, Uberblock::default()));
    engine.pool.caller = Some(Caller {
        command_line: options.command_line.clone(),
        user: nix::unistd::getuid().as_raw().into(),
    });
    let written = Box::pin(async {
        engine.pool.map_writer.begin(&engine.pool.dsl.mos);
        engine.pool.apply_settings(Txg::INITIAL, settings).await?;
        engine.pool.label_spares(&mut spares).await?;
        engine.pool.spares.add(spares);
        engine.pool.spares.add_distributed(&tree.root.children, 0);
        engine.pool.finish(&mut engine.jobs, writer, Vec::new()).await?;
        engine.end(Ending::Export).await
    });
    let result = written.await.map(|()| engine.pool.config.guid());
    engine.close().await;
    result
}
