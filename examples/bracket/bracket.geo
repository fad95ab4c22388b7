// An angle bracket, 60 mm wide and 10 mm thick, with a fillet and two bolt holes.
// Mesh it with: gmsh -3 bracket.geo -o bracket.inp
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 10, 80, 60};       // the leg on the wall
Box(2) = {0, 0, 0, 100, 10, 60};      // the shelf
Box(3) = {10, 10, 0, 12, 12, 60};
Cylinder(4) = {22, 22, 0, 0, 0, 60, 12};
Cylinder(5) = {0, 60, 15, 10, 0, 0, 6};
Cylinder(6) = {0, 60, 45, 10, 0, 0, 6};
BooleanUnion(7) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };
BooleanDifference(8) = { Volume{7}; Delete; }{ Volume{4:6}; Delete; };

fillet() = Surface In BoundingBox{9, 9, -1, 23, 23, 61};
Physical Surface("wall") = Surface In BoundingBox{-1, -1, -1, 1, 81, 61};
Physical Surface("shelf") = Surface In BoundingBox{21, 9, -1, 101, 11, 61};
Physical Surface("fillet") = fillet();
Physical Volume("bracket") = {8};
MeshSize{ PointsOf{ Volume{8}; } } = 18;
MeshSize{ PointsOf{ Surface{fillet()}; } } = 10;
MeshSize{ Point In BoundingBox{21, 9, -1, 23, 11, 61} } = 2;  // where the stress peaks
Mesh.MinimumCirclePoints = 8;
Mesh.ElementOrder = 2;
