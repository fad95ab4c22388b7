// A quarter of a strip 100 mm wide, with a hole of radius 20 mm.
// Mesh it with: gmsh -2 plate_with_hole.geo
Point(1) = {0, 0, 0};
Point(2) = {20, 0, 0, 1};
Point(3) = {50, 0, 0, 6};
Point(4) = {50, 150, 0, 20};
Point(5) = {0, 150, 0, 20};
Point(6) = {0, 20, 0, 3};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("ligament") = {1};
Physical Curve("end") = {3};
Physical Curve("axis") = {4};
Physical Curve("hole") = {5};
Physical Surface("plate") = {1};
Mesh.ElementOrder = 2;
