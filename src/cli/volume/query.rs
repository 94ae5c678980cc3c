//! Listing datasets and their properties.

use clap::{Args, ValueEnum};

use super::selection::{Selection, Snapshots, Sorting};
use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, print, remark};
use crate::cli::properties::{DATASET, pick};
use crate::cli::render::properties::{Field, Widths};
use crate::cli::render::{self, Style};
use crate::pool::api::Source;

const SPACE: [&str; 7] =
    ["name", "avail", "used", "usedsnap", "usedds", "usedrefreserv", "usedchild"];
/// The property that `-j` shows of every dataset.
const JSON_NEEDS: &str = "createtxg";

/// List volumes, and the file systems that hold them
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk vol list -o name,volsize,used -S used",
    "zublk vol list -t snapshot tank/vm",
]))]
pub struct List {
    #[command(flatten)]
    style: Style,
    /// The properties to show, or 'space' for where the space goes
    #[arg(short = 'o', value_name = "PROPERTY", value_delimiter = ',')]
    #[arg(default_value = "name,used,avail,refer,mountpoint")]
    columns: Vec<String>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    sorting: Sorting,
    /// Only these datasets, by name or by the path of a device
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

impl List {
    pub fn run(self) -> Outcome {
        let expand = |word| if word == "space" { SPACE.to_vec() } else { vec![word] };
        let words: Vec<_> = self.columns.iter().map(String::as_str).flat_map(expand).collect();
        let needed: Vec<_> =
            words.iter().copied().chain(self.sorting.properties()).chain([JSON_NEEDS]).collect();
        let (mut datasets, outcome) =
            self.selection.fetch(&self.names, Snapshots::ByPoolProperty, &needed);
        self.sorting.sort(&mut datasets)?;
        let columns = DATASET.resolve_all(&words, &datasets)?;
        if self.style.json {
            print(&render::datasets::json("zfs list", &pick(&datasets, &columns), self.style))?;
        } else if !datasets.is_empty() {
            print(&render::datasets::list(&datasets, &columns, self.style))?;
        } else if outcome.is_ok() && !self.style.scripted {
            remark("no datasets available");
        }
        outcome
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum SourceKind {
    Local,
    Default,
    Inherited,
    Received,
    /// Nothing is: that is for the options of a mount
    Temporary,
    None,
}

impl SourceKind {
    fn of(source: &Source) -> Self {
        match source {
            Source::Local => Self::Local,
            Source::Default => Self::Default,
            Source::Inherited(_) => Self::Inherited,
            Source::Received => Self::Received,
            Source::None => Self::None,
        }
    }
}

/// Show properties, and where each comes from
#[derive(Args)]
#[command(after_help = examples(&["zublk vol get all tank/vm", "zublk vol get -Hpo value used tank/vm"]))]
pub struct Get {
    #[command(flatten)]
    style: Style,
    /// The columns to show
    #[arg(short = 'o', value_name = "FIELD", value_delimiter = ',')]
    #[arg(default_value = "name,property,value,source")]
    fields: Vec<Field>,
    /// Only properties from these sources
    #[arg(short, value_name = "SOURCE", value_delimiter = ',')]
    sources: Vec<SourceKind>,
    #[command(flatten)]
    selection: Selection,
    /// Names with commas between them, or 'all'
    properties: String,
    /// Only these datasets, by name or by the path of a device
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

impl Get {
    pub fn run(self) -> Outcome {
        let needed: Vec<_> = self.properties.split(',').chain([JSON_NEEDS]).collect();
        let (datasets, outcome) = self.selection.fetch(&self.names, Snapshots::Always, &needed);
        let mut picked = DATASET.select(&self.properties, &datasets)?;
        let widths = Widths::of(&DATASET, &picked, self.style);
        let fields = match self.fields[..] {
            [Field::All] if self.style.openzfs => {
                vec![Field::Name, Field::Property, Field::Value, Field::Received, Field::Source]
            }
            _ => self.fields,
        };
        for (_, properties) in &mut picked {
            properties.retain(|property| {
                self.sources.is_empty() || self.sources.contains(&SourceKind::of(&property.source))
            });
        }
        print(&if self.style.json {
            render::datasets::json("zfs get", &picked, self.style)
        } else {
            render::properties::get(&picked, &fields, widths, self.style)
        })?;
        outcome
    }
}
